"""From text and a frame to matrices."""

__all__: list[str] = []
