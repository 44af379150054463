"""The optimiser behind `fit`."""
