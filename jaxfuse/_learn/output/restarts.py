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

Course = Float[np.ndarray, " rows"]


class Restarts(NamedTuple):
    """The gaps of one total that hold a reset, each with the readings at its ends."""

    gaps: list[slice]
    offsets: Course
    cycles: Course  # A reset is due wherever this passes a whole number.

    def answer(self, counted: Answer, level: float) -> Answer:
        """From the answer on the whole mesh that counts on."""
        filled, low, high = (x.copy() for x in counted[:3])
        std, normal = counted.std.copy(), normal_quantile(level)
        for gap in self.gaps:
            (before, after), inside = filled[gap][[0, -1]], slice(gap.start + 1, gap.stop - 1)
            used = self._since(gap, counted.filled)
            variance = self._since(gap, np.square(counted.high - counted.filled) / normal**2)
            if self._is_due(gap):
                centre, (spread, most) = (
                    self._cut(gap, used, before, after),
                    self._spread(gap, variance, after),
                )
                ends = (
                    np.maximum(centre - normal * spread, np.where(self._first(gap), before, 0)),
                    np.minimum(centre + normal * spread, most),
                )
            else:
                left, spread = used[-1] - used, np.sqrt(np.maximum(variance[-1] - variance, 1e-300))
                passed = _chance_passed(after, left, spread, self.offsets[gap])
                old, new = before + used, np.maximum(after - left, 0)
                centre, tail = np.where(passed > 0.5, new, old), (1 - level) / 2
                lows = counted.low[gap], np.maximum(after - left - normal * spread, 0)
                highs = counted.high[gap], np.clip(after - left + normal * spread, 0, max(after, 0))
                possible = np.array([passed < 1 - tail, passed > tail])
                ends = (
                    np.where(possible, lows, np.inf).min(0),
                    np.where(possible, highs, -np.inf).max(0),
                )
            filled[inside] = centre[1:-1]
            low[inside], high[inside] = (
                np.minimum(ends[0], centre)[1:-1],
                np.maximum(ends[1], centre)[1:-1],
            )
            std[inside] = (high - low)[inside] / (2 * normal)
        return counted._replace(filled=filled, low=low, high=high, mean=filled, std=std)

    def path(self, counted: Course, generator: np.random.Generator) -> Course:
        """From a drawn path on the whole mesh that counts on."""
        path = counted.copy()
        for gap in self.gaps:
            (before, after), used = counted[gap][[0, -1]], self._since(gap, counted)
            if self._is_due(gap):
                own = self._cut(gap, used, before, after)
            else:
                new = after - (used[-1] - used)
                passed = (
                    new >= 0 if new[0] < 0 else np.linspace(0, 1, len(new)) > generator.random()
                )
                own = np.where(passed, new, before + used)
            path[gap.start + 1 : gap.stop - 1] = own[1:-1]
        return path

    def _since(self, gap: slice, x: Course) -> Course:
        """How far x has risen in a gap. The reset hides the last step, so that is a repeat."""
        x, steps = x[gap] - x[gap.start], np.diff(self.offsets[gap])
        return np.append(x[:-1], x[-2] + (x[-2] - x[-3]) * steps[-1] / steps[-2])

    def _is_due(self, gap: slice) -> bool:
        return not self._first(gap)[-1]

    def _first(self, gap: slice) -> np.ndarray:
        """The rows before the first reset that is due."""
        return np.floor(self.cycles[gap]) == np.floor(self.cycles[gap.start])

    def _afresh(self, gap: slice, x: Course) -> tuple[Course, np.ndarray]:
        """A running sum started again at each reset that is due, and the rows after the last."""
        cycles, turns = self.cycles[gap], np.floor(self.cycles[gap])
        return x - np.interp(turns, cycles, x), turns == turns[-1]

    def _cut(self, gap: slice, used: Course, before: float, after: float) -> Course:
        own, last = self._afresh(gap, used)
        shares = own / own[-1] if own[-1] > 0 else self.cycles[gap] % 1 / (self.cycles[gap][-1] % 1)
        return np.where(last, after * shares, own + before * self._first(gap))

    def _spread(self, gap: slice, variance: Course, after: float) -> tuple[Course, Course]:
        """The standard deviation, which the reading after the gap closes, and the upper limit."""
        own, last = self._afresh(gap, np.maximum.accumulate(variance))
        own = np.where(last, own * (1 - own / max(own[-1], 1e-300)), own)
        return np.sqrt(np.maximum(own, 0)), np.where(last, after, np.inf)


def _chance_passed(after: float, left: Course, spread: Course, offsets: Course) -> Course:
    """That the reset has come by each row, given that `after` was counted since it did."""
    chance = np.maximum.accumulate(ndtr((after - left) / spread))
    if chance[0] > 0.975 or after < 0:  # It did not start from zero.
        return (offsets - offsets[0]) / np.ptp(offsets)
    return (chance - chance[0]) / (1 - chance[0])


def restarts_in(column: Inferred, sheet: Sheet, zone: str | None) -> Restarts:
    memory, offsets, track = column.habit.screening, column.mesh.offsets, column.track
    read = np.flatnonzero(~np.isnan(track.values))
    holds = track.resets[read[1:]] & (np.diff(read) > 1) & (memory is not None)
    gaps = [slice(a, b + 1) for a, b in zip(read[:-1][holds], read[1:][holds], strict=True)]
    if memory and memory.cycle:
        return Restarts(gaps, offsets, cycles_at(sheet, offsets, memory.cycle, zone) - memory.phase)
    return Restarts(gaps, offsets, np.zeros(len(offsets)))
