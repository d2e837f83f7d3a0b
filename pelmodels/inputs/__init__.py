"""Formulas, data types, missing rows and argument checks."""

__all__: list[str] = []
