"""The public estimators, their results, and streams."""
