"""The table going in: its arguments, its grid, and the readings that cannot be trusted."""
