"""Find the times at which a total starts again, if it does so by the clock."""

import typing

import numpy as np
from jaxtyping import Float

from jaxfuse._learn.screen.habits import Values
from jaxfuse._learn.table.screening import Cycle
from jaxfuse._learn.table.sheet import Sheet
from jaxfuse._record.units import SECONDS

_HAIR = 1e-7  # Of a cycle. It puts a reset just before a reading, or just after.


def cycles_at(
    sheet: Sheet, offsets: Float[np.ndarray, " rows"], cycle: Cycle, zone: str | None
) -> Float[np.ndarray, " rows"]:
    """A count that rises by one in each cycle. All but "24 hours" follow the local clock."""
    clock = sheet.clock(offsets, "UTC" if cycle == "24 hours" else zone)
    if cycle in ("month", "year"):
        dates = np.datetime64("1970-01-05") + np.round(clock).astype("m8[s]")
        whole = dates.astype("M8[M]" if cycle == "month" else "M8[Y]")
        longest = (31 if cycle == "month" else 366) * SECONDS["d"]
        return np.maximum.accumulate(whole.astype(float) + (dates - whole).astype(float) / longest)
    return np.maximum.accumulate(clock / SECONDS[{"hour": "h", "week": "w"}.get(cycle, "d")])


def find_schedule(sheet: Sheet, offsets: Values, v: Values) -> tuple[Cycle, float]:
    """The shortest cycle, and the phase in it, at which a total nearly always falls by half."""
    before, after = np.append(0, v[:-1]), np.append(v[1:], v[-1:])
    falls = (v >= 0) & (v < before * 0.6) & (np.append(0, before[:-1]) > v)
    if falls.sum() < 2 or sheet.tick is None:
        return "", 0.0
    # The first reading after a reset is either still zero, or has a step's amount.
    counts_on = np.median(v[falls]) > np.median((after - v)[falls]) / 4 > 0
    for cycle in typing.get_args(Cycle)[1 : None if sheet.dated else -2]:
        count = cycles_at(sheet, offsets, cycle, None)
        narrow = np.append(False, np.diff(count) < 0.51)
        seen = np.flatnonzero(falls & narrow)[:400]
        if len(seen) < 2:
            continue
        phases = (count[seen - 1] + _HAIR if counts_on else count[seen] - _HAIR) % 1
        starts, ends = (np.floor(count[seen - k, None] - phases) for k in (1, 0))
        phase = phases[np.argmax((ends > starts).sum(0))]
        due = np.append(False, np.diff(np.floor(count - phase)) > 0) & narrow
        shows = due & (before > 2 * np.median(v[falls & due]))
        hits, strays = np.sum(falls & due), np.sum(falls & narrow & ~due)
        # Blips fall too, and among many phases some would line up by chance.
        chance = len(v) * ((strays + 1) / len(v)) ** (hits - 1) * strays
        if hits >= max(2, 0.65 * shows.sum()) and chance < 0.01:
            return cycle, float(phase)
    return "", 0.0
