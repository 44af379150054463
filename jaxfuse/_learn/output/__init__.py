"""The fill coming out, in the table's own units."""
