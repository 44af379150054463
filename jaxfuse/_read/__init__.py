"""Read tables as people have them, and write the command line's own files.

`readings.read_readings` takes a table through these steps:

1. `containers` and `text` turn the bytes into text, whatever they were packed in.
2. `header_search` finds the separator and the names, `selection` the columns that the user named,
   and `time_columns` those that tell the time.
3. `table` takes out the cells, `long_tables` picks a series' rows, and `strays` drops the rows that
   are not data.
4. `times` (with `stamps` and `zones`) or `numeric_times` makes the times, and `periods` moves an
   increment to the end of what it covers.
5. `numbers` and `codes` make the readings, and `repeats` leaves one for each time.

Cells travel as a pandas Series of text, named for its column and indexed by the line in the file,
so that `refusal.refuse_cells` can name the place of any fault.
"""
