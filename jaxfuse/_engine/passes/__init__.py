"""Lay the formulas over all the rows and paths of a record."""
