"""Find the times of day at which a column rests, as solar power does at night.

A Gaussian residual would carry a sunny afternoon on into the night. The hours of rest move with the
season, so they are read from the days around each gap and are not learned.
"""

import numpy as np

from jaxfuse._learn.model.profile import DAY, Profile
from jaxfuse._learn.model.residuals import Mesh, Track

_DAYS_AROUND, _FEWEST_RESTS = 7, 6
_STILL = 0.005  # A reading this close to the lowest, as a share of the range, is at rest.
_CLEAR = 0.5  # The daily shape must be this large beside the residual, which rules out rain.


def rest_levels(track: Track, mesh: Mesh, profile: Profile) -> np.ndarray:
    """At each row, the level at which the nearby days all rested at that time, or else NaN."""
    levels = np.full(len(mesh.times), np.nan)
    daily = [w for w in profile.waves if w.period == DAY and w.knots.std() > _CLEAR * profile.size]
    values, clock = track.values, mesh.clock
    if track.kind != "sample":
        _, last, amount = (x[track.spans.last - track.spans.first == 1] for x in track.spans)
        values, clock = levels.copy(), mesh.midway
        values[last] = amount / mesh.lengths[last]
    read = ~np.isnan(values)
    if not daily or read.sum() < _FEWEST_RESTS:
        return levels
    count = len(daily[0].knots)
    slots = np.round((clock - daily[0].origin) * (count / DAY)).astype(int)
    slots -= slots.min()
    days = slots.max() // count + 1
    if days * count > 20 * len(slots) + 20_000:  # Rows so sparse have no neighbours to go by.
        return levels

    def around(x: np.ndarray) -> np.ndarray:
        """The sum of x over the readings at the same time of the nearby days."""
        table = np.bincount(slots[read], x, days * count).reshape(days, count)
        running = np.pad(table, [(_DAYS_AROUND + 1, _DAYS_AROUND), (0, 0)]).cumsum(0)
        return (running[2 * _DAYS_AROUND + 1 :] - running[:days]).ravel()[slots]

    values = values[read]
    lowest, highest = np.quantile(values, [0.02, 0.98])
    still = np.abs(values - lowest) <= _STILL * (highest - lowest)
    rests = around(still)
    resting = (rests >= _FEWEST_RESTS) & (around(~still) == 0)
    return np.where(resting, around(values * still) / np.maximum(rests, 1), np.nan)
