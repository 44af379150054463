"""The formulas of filtering and smoothing, for one row."""
