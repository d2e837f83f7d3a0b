"""The moments interface, its implementations and its wrappers."""

__all__: list[str] = []
