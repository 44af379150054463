"""A fill from the nearby days that looked most like this one: non-local means over shifts in time.

A linear model treats all days alike. Days of a kind, such as holidays, or those on which a pump
stops, share more than their mean and their covariance.
"""

from collections.abc import Sequence

import numpy as np

from jaxfuse._learn.model.profile import DAY, Profile
from jaxfuse._learn.model.residuals import Mesh, Track
from jaxfuse._learn.model.response import around, bridge

_DAYS_AROUND = 42
_IN_A_GAP, _OTHER_COLUMNS = 0.4, 0.6  # How much these count in a distance, beside a reading.
_LEVEL = 0.7  # This share of a day's level is taken off before days are compared.
_FEW_DAYS, _ENOUGH_DAYS = 4, 16  # Between these, the fill moves from the model's to the analogues'.
_CELLS_AT_ONCE = 2**19


def analogue_courses(
    mesh: Mesh,
    step: float,
    tracks: Sequence[Track],
    profiles: Sequence[Profile],
    courses: Sequence[np.ndarray],
) -> list[np.ndarray]:
    """Better courses for related columns, from the model's. `step` is the filler's, by the clock.

    Where steps are too long or too short for days to have a shape, 24 of them stand for a day.
    """
    day = DAY if DAY / 1440 <= step <= DAY / 8 else 24 * step
    clock, steps = np.maximum.accumulate(mesh.clock), day / step
    lengths = [1.0 if track.kind == "sample" else mesh.lengths for track in tracks]
    x = np.array([p.warped(c / h) for p, c, h in zip(profiles, courses, lengths, strict=True)])
    read = np.array([track.read_steps() for track in tracks])
    shapes = (x - _LEVEL * around(x, steps)) / np.array([[p.size] for p in profiles])
    reach = min(_DAYS_AROUND, int(np.ptp(clock) / day))
    shifts = np.r_[-reach:0, 1 : reach + 1]
    sums, weights, donors, row = *np.zeros((3, *x.shape)), np.arange(len(clock))
    for part in np.array_split(shifts, 1 + len(shifts) * x.size // _CELLS_AT_ONCE):
        if not len(part):
            continue
        then = clock + day * part[:, None]
        rows = np.interp(then, clock, row + 0.5).astype(int)
        usable = read[:, rows] & (np.abs(clock[rows] - then) < step)
        squares = (shapes[:, rows] - shapes[:, None]) ** 2 * np.where(read, 1, _IN_A_GAP)[:, None]
        far = around(squares, steps / 6) + 1e-6
        if len(x) > 1:
            far += _OTHER_COLUMNS * (far.sum(0) - far) / (len(x) - 1)
        weight = usable / (np.square(far * far) * np.sqrt(np.abs(part))[:, None])
        sums += (weight * x[:, rows]).sum(1)
        weights += weight.sum(1)
        donors += usable.sum(1)
    strays = np.where(donors > 0, x - sums / np.maximum(weights, 1e-300), 0)
    strays -= around(strays, 3 * steps)
    for stray, seen in zip(strays, read, strict=True):  # So that it meets the readings.
        stray -= bridge(row, row[seen], stray[seen], np.exp(-24 / steps))[0]
    x -= strays * np.interp(donors, [_FEW_DAYS, _ENOUGH_DAYS], [0, 1])
    return [p.unwarped(u) * h for p, u, h in zip(profiles, x, lengths, strict=True)]
