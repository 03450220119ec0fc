"""The public functions, models and results, gathered from the families."""

__all__: list[str] = []
