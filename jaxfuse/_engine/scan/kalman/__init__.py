"""The formulas of the filters and of their fusion, for one row."""
