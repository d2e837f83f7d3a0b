from tests.results.conftest import data, iv, plain, sparse, wide

__all__ = ["data", "iv", "plain", "sparse", "wide"]
