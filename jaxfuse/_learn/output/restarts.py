"""Fill a total across a gap in which it starts again from zero.

The smoother counts on from the reading before the gap. What it has counted is cut here: at the
times of the schedule, or else where the count that is left would make the reading after the gap.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy.special import ndtr

from jaxfuse._learn.model.calibration import normal_quantile
from jaxfuse._learn.output.infer import Answer, Inferred
from jaxfuse._learn.screen.schedule import cycles_at
from jaxfuse._learn.table.sheet import Sheet

Course = Float[np.ndarray, " mesh"]
InGap = Float[np.ndarray, " gap"]


class Gap(NamedTuple):
    """A gap that holds a reset, with the readings at its two ends."""

    rows: slice
    before: float
    after: float
    offsets: InGap
    cycles: InGap  # A reset is due wherever this passes a whole number.

    @property
    def inside(self) -> slice:
        return slice(self.rows.start + 1, self.rows.stop - 1)

    @property
    def is_due(self) -> bool:
        return bool(np.ptp(np.floor(self.cycles)))

    def risen(self, x: Course) -> InGap:
        """How far x has risen in the gap. The reset hides the last step, so that is a repeat."""
        x, steps = x[self.rows] - x[self.rows.start], np.diff(self.offsets)
        return np.append(x[:-1], x[-2] + (x[-2] - x[-3]) * steps[-1] / steps[-2])

    def on_schedule(self, used: InGap, variance: InGap, normal: float) -> tuple[InGap, ...]:
        """The fill and its band, if counting starts again at each reset that is due."""
        turns = np.floor(self.cycles)
        floor, last = self.before * (turns == turns[0]), turns == turns[-1]
        used, variance = (x - np.interp(turns, self.cycles, x) for x in (used, variance))
        # The reading after the gap says what the last piece adds up to.
        shares = used / used[-1] if used[-1] > 0 else self.cycles % 1 / (self.cycles[-1] % 1)
        centre = np.where(last, self.after * shares, floor + used)
        variance = variance * (1 - last * variance / max(variance[-1], 1e-300))
        half, ceiling = normal * np.sqrt(variance.clip(0)), np.where(last, self.after, np.inf)
        return centre, np.maximum(centre - half, floor), np.minimum(centre + half, ceiling)

    def unforeseen(self, used: InGap, variance: InGap, normal: float) -> tuple[InGap, ...]:
        """The likelier of the old count and the new, and a band around each that is possible."""
        old, new = self.before + used, self.after - (used[-1] - used)
        spreads = np.sqrt(np.maximum([variance, variance[-1] - variance], 1e-300))
        chance = np.maximum.accumulate(ndtr(new / spreads[1]))
        if chance[0] > 0.975 or self.after < 0:  # It did not start from zero.
            passed = (self.offsets - self.offsets[0]) / np.ptp(self.offsets)
        else:
            passed = (chance - chance[0]) / (1 - chance[0])
        limits = [[self.before], [min(self.after, 0)]], [[np.inf], [self.after]]
        low, centre, high = (
            np.clip([old, new] + k * spreads, *limits) for k in (-normal, 0, normal)
        )
        possible = np.array([1 - passed, passed]) > ndtr(-normal)
        return (
            np.where(passed > 0.5, centre[1], centre[0]),
            np.where(possible, low, np.inf).min(0),
            np.where(possible, high, -np.inf).max(0),
        )


def gaps_with_resets(column: Inferred, sheet: Sheet, zone: str | None) -> list[Gap]:
    memory, offsets, track = column.habit.screening, column.mesh.offsets, column.track
    if memory is None or not track.resets.any():
        return []
    read, cycles = np.flatnonzero(~np.isnan(track.values)), np.zeros(len(offsets))
    if memory.cycle:
        cycles = cycles_at(sheet, offsets, memory.cycle, zone) - memory.phase
    holds = np.flatnonzero(track.resets[read[1:]] & (np.diff(read) > 1))
    slices = [slice(read[k], read[k + 1] + 1) for k in holds]
    return [
        Gap(rows, track.values[rows][0], track.values[rows][-1], offsets[rows], cycles[rows])
        for rows in slices
    ]


def restarted(gaps: list[Gap], counted: Answer, level: float) -> Answer:
    """From the answer on the whole mesh that counts on."""
    parts, std, normal = np.array(counted[:3]), counted.std.copy(), normal_quantile(level)
    variances = np.square((counted.high - counted.filled) / normal)
    for gap in gaps:
        cut = gap.on_schedule if gap.is_due else gap.unforeseen
        found = cut(gap.risen(counted.filled), np.maximum.accumulate(gap.risen(variances)), normal)
        parts[:, gap.inside] = np.array(found)[:, 1:-1]
        std[gap.inside] = np.ptp(parts[:, gap.inside], axis=0) / (2 * normal)
    filled, low, high = parts[0], parts.min(0), parts.max(0)
    return counted._replace(filled=filled, low=low, high=high, mean=filled, std=std)


def restarted_path(gaps: list[Gap], counted: Course, generator: np.random.Generator) -> Course:
    """From a drawn path on the whole mesh that counts on."""
    path = counted.copy()
    for gap in gaps:
        used = gap.risen(counted)
        new = gap.after - (used[-1] - used)
        passed = new >= 0 if new[0] < 0 else np.linspace(0, 1, len(new)) > generator.random()
        own = np.where(passed, new, gap.before + used)
        path[gap.inside] = (gap.on_schedule(used, 0 * used, 0.0)[0] if gap.is_due else own)[1:-1]
    return path
