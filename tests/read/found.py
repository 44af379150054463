"""What the reader found, in the parts that the tests look at."""

from types import SimpleNamespace

from jaxfuse._read.readings import read_readings as _read_readings


def read_readings(path, columns, options):
    table, rows, _ = _read_readings(path, columns, options)
    notes = table.attrs["notes"]
    return SimpleNamespace(times=table.index, values=table.to_numpy(), rows=rows, notes=notes)
