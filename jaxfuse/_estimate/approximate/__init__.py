"""Estimates for models that are not linear and Gaussian, by the linear smoother in a loop."""
