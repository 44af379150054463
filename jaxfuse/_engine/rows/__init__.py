"""Turn a model and a record into one step and one set of readings for each row."""
