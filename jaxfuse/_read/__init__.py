"""Read tables as people have them. `readings` takes a file through these steps:

1. `containers` unpacks it, to `text` or to the `typed` cells of a workbook or of Parquet.
2. `header_search` finds the separator and the names, and `day_rows` unfolds a day in each row.
3. `selection` finds the columns that the user named, and `times.columns` those that tell the time.
4. `table` takes out the cells, `long_tables` picks a series' rows, and `strays` drops the rest.
5. `times` makes the times, `numbers` and `codes` the readings, and `repeats` leaves one a time.

Cells travel as a pandas Series of text, named for its column and indexed by the line in the file,
so that `refusal.refuse_cells` can name the place of any fault.
"""
