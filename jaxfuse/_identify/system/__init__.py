"""Identify a model from a record alone, and fit one by EM."""

__all__: list[str] = []
