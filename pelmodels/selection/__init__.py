"""Which terms and moments to keep: paths, criteria, folds and the pilot."""

__all__: list[str] = []
