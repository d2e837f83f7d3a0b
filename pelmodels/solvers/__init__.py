"""One objective at fixed levels: the inner and outer problems, and their linear algebra."""

__all__: list[str] = []
