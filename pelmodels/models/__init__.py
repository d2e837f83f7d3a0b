"""One file per model: names, formulas and start values."""

__all__: list[str] = []
