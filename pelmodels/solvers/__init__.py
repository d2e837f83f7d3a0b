"""The inner problem, the outer Newton iteration, paths and their subproblems."""

__all__: list[str] = []
