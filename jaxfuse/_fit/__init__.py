"""Fit a model to a record: parameters, the search, standard errors and diagnostics."""
