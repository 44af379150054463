"""Choose a model from the data, and fill gaps with it."""

__all__: list[str] = []
