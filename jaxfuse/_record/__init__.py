"""Records: readings, their times, and the labels that come from a table."""
