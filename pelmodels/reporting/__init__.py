"""Tables and plots, from plain values and records."""

__all__: list[str] = []
