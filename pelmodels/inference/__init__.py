"""Covariances, intervals and tests, on arrays."""

__all__: list[str] = []
