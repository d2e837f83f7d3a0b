"""Results classes, summaries and plots: labels on top of inference."""

__all__: list[str] = []
