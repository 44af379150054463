"""Screen a running total for codes, blips, ticks back, jumps, resets and stuck stretches."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jaxfuse._learn.screen.habits import (
    SENTINELS,
    Mask,
    Times,
    Values,
    catch_ups,
    covering,
    finest_step,
    medians,
)
from jaxfuse._learn.table.screening import Reason

_LEAP = 10.0  # No rise is believed that exceeds the time it had by this many steps at full rate.
_BREAK = 24.0  # A break in the count is believed if it saves more distinct readings than this.
_LOOK_BACK = 64  # Stretches, for the one that a stretch goes on from.
_REACH = 1024  # Readings on each side of a fall, for those that are out of order.


class Register(NamedTuple):
    """A total's readings once screened."""

    reasons: Int[np.ndarray, " readings"]
    values: Values  # NaN for those that are of no use.
    restarts: Mask  # Where a new baseline starts.


class Pace(NamedTuple):
    """How fast a total can rise: its full rate in one step, and by how much it may exceed that."""

    rate: float
    leap: float

    def most(self, steps: np.ndarray | float) -> np.ndarray:
        return np.asarray(self.rate * steps + self.leap)


def screen_total(v: Values, times: Times, resets: bool, may_fall: bool, peak: float) -> Register:
    """`resets` says that the user expects some, and `peak` is a rate that is known to occur."""
    reasons, values, restarts = np.zeros(len(v), np.int8), v.copy(), np.zeros(len(v), bool)
    still = _stuck(v, times)  # Its catch-up would pass for a break.
    reasons[still], values[still] = Reason.STUCK, np.nan
    below = v < 0
    if len(np.unique(v[below])) <= 5 and below.mean() < 0.25 and below[np.argmin(below) :].any():
        reasons[below], values[below] = Reason.CODE, np.nan  # A meter that exports has many values.
    rows = np.flatnonzero(~np.isnan(values))
    pace = _pace(v[rows], times.of(rows), peak)
    off = rows[~_on_track(v[rows], times.of(rows), pace, resets)]
    _, which, visits = np.unique(v[off], return_inverse=True, return_counts=True)
    coded = ((visits[which] > 1) | np.isin(v[off], SENTINELS)) & (v[off] != 0)
    reasons[off], values[off] = np.where(coded, Reason.CODE, Reason.BLIP), np.nan
    rows = np.flatnonzero(~np.isnan(values))
    if resets or times.cycle.any() or not (may_fall or _runs_both_ways(v[rows], pace)):
        found = _mend_falls(v[rows], times.of(rows), pace, resets)
        reasons[rows], values[rows], restarts[rows] = found
    rows = np.flatnonzero(~np.isnan(values))
    still = rows[_stuck(values[rows], times.of(rows))]
    reasons[still], values[still] = Reason.STUCK, np.nan
    rows = np.flatnonzero(~np.isnan(values))
    rises, lengths = np.diff(values[rows]), np.diff(times.steps[rows])
    restarts[rows[1:]] = np.diff(restarts.cumsum()[rows]) > 0  # One may have lost its reading.
    restarts[np.isnan(values)] = False
    jumps = rows[1:][(np.abs(rises) > pace.most(4 * lengths)) & ~restarts[rows[1:]]]
    reasons[jumps], restarts[jumps] = Reason.JUMP, True
    return Register(reasons, values, restarts)


def _stuck(v: Values, times: Times) -> Mask:
    """The repeats of a reading that the register rose to, and then made up for."""
    rises = np.diff(v)
    starts, stops = catch_ups(rises, np.diff(times.steps), times.of(slice(1, None)))
    arrivals = np.append(0, np.flatnonzero(rises))
    risen = rises[arrivals[np.searchsorted(arrivals, starts, "right") - 1]] >= 0
    risen &= np.append(rises, 0)[stops + 1] >= 0  # A blip is no catch-up.
    return covering(starts[risen] + 1, stops[risen] + 1, len(v))


def _pace(v: Values, times: Times, peak: float) -> Pace:
    """From the largest rises but a few, leaving out those that a fall nearby takes back."""
    within, lengths = np.diff(times.cycle) == 0, np.maximum(np.diff(times.steps), 1)

    def honest(rises: Values) -> Float[np.ndarray, " honest"]:
        moving = np.flatnonzero((rises != 0) & within)
        falls = np.pad(-rises[moving], 3)
        near = np.max([falls[k : k + len(moving)] for k in range(7)], 0, initial=0)
        return (rises / lengths)[moving[rises[moving] > 2 * near]]

    rates, smooth = honest(np.diff(v)), np.diff(v)
    if len(rates) < np.sum(smooth > 0) / 2:
        smooth = np.diff(medians(v, 9))
        rates = max(rates, honest(smooth), key=len)
    if len(rates) < 5:  # Too few to say what is too fast.
        rate = peak if peak > 0 else np.inf
    else:
        rate = max(np.sort(rates)[-1 - max(min(4, len(rates) // 5), len(rates) // 100)], peak)
    return Pace(rate, rate * _LEAP * (4 if np.mean(smooth > 0) < 0.4 else 1))


def _on_track(v: Values, times: Times, pace: Pace, resets: bool) -> Mask:
    """The readings of the best chain of unbroken stretches, by dynamic programming.

    A stretch earns one for each distinct reading. To follow one that it does not go on from costs
    `_BREAK`, or next to nothing if it starts again from zero.
    """
    (steps, _, _, cycle), sizes = times, np.abs(np.diff(v))
    if (sizes <= pace.most(np.diff(steps))).all():
        return np.ones(len(v), bool)
    first = np.flatnonzero(np.append(True, (sizes > 2 * pace.rate) | (np.diff(cycle) != 0)))
    last = np.append(first[1:], len(v)) - 1
    moves = np.append(0, np.cumsum(sizes > 0))
    earned = 1 + moves[last] - moves[first] + np.minimum(last - first, 20) / 100
    # Nothing follows a stretch at an end to contradict it, so a shorter one is believed there.
    scores, came_from = earned - 7 * (earned.cumsum() - earned), np.full(len(first), -1)
    for k, row in enumerate(first[1:], 1):
        since, value = max(k - _LOOK_BACK, 0), v[row]
        ends = last[since:k]
        most, before = pace.most(steps[row] - steps[ends]), v[ends] * (cycle[ends] == cycle[row])
        afresh = (value >= 0) & (value <= most) & (value < before)
        afresh &= resets | (np.minimum(earned[since:k], earned[k]) >= 2)
        follows = (value - before <= most) & (before - value <= pace.leap)
        costs = np.where(afresh, 0.5, np.where(follows, 1.5 * (value < before), _BREAK))
        options = scores[since:k] - costs
        if options.max() + earned[k] > scores[k]:
            scores[k], came_from[k] = options.max() + earned[k], since + options.argmax()
    kept, k = np.zeros(len(first), bool), np.argmax(scores - 7 * (earned.sum() - earned.cumsum()))
    while k >= 0:
        kept[k], k = True, came_from[k]
    return np.repeat(kept, last + 1 - first)


def _runs_both_ways(v: Values, pace: Pace) -> bool:
    """Whether falls are ordinary, as on a meter that also exports."""
    if len(v) < 12:
        return True
    rises = np.diff(medians(v, 9))
    falls = (rises < 0) & (rises > -pace.leap)
    lasting = falls[1:] & falls[:-1]  # A tick back and a reset are over in one step.
    return bool(falls.sum() > 0.1 * np.count_nonzero(rises) + 2 or lasting.sum() > 4)


def _mend_falls(v: Values, times: Times, pace: Pace, resets: bool) -> Register:
    """Explain each fall: by a reset, or by the fewer of the high readings before and low after."""
    steps, _, _, cycle = times
    reasons, values = np.zeros(len(v), np.int8), v.copy()
    restarts, tick, done = np.diff(cycle, prepend=cycle[0]) > 0, 2.5 * finest_step(v), 0
    expected, start = resets and not cycle.any(), 0
    for k in np.flatnonzero((np.diff(v) < 0) & ~restarts[1:]) + 1:
        if k <= done:
            continue
        since, until = np.searchsorted(cycle, [cycle[k], cycle[k] + 1])
        past = np.arange(k - 1, max(k - _REACH, since, start) - 1, -1)
        past, until = past[~np.isnan(values[past])], min(until, k + _REACH)
        top = values[past[0]]
        high = past[: np.argmax(np.append(values[past] <= v[k], True))]
        low = np.arange(k, k + np.argmax(np.append(v[k:until] >= top, True)))
        left, recovers = len(high) < len(past), low[-1] + 1 < until
        ticks = top - v[k] <= tick < top / 2 and (not resets or steps[k] - steps[k - 1] < 2)
        up = not ticks and left and _is_blip(v, steps, pace, high, high[-1])
        lone = left and len(high) == 1 < len(low) - 1
        down = not (ticks or lone) and recovers and _is_blip(v, steps, pace, low, low[-1] + 1)
        afresh = v[k] < top / 2 or (expected and v[k] <= pace.rate * (steps[k] - steps[past[0]]))
        afresh = afresh and (expected or len(np.unique(v[low])) > 3)
        if not (up or down or ticks) and (afresh or top - v[k] > pace.leap):
            restarts[k], reasons[k], start = True, Reason.NONE if resets else Reason.RESET, k
            continue
        fewer = len(high) < len(low) if left else len(high) <= len(low) and since == past[-1]
        blame_high = up if up != down else fewer
        if up == down and len(high) == len(low) and left and recovers and not ticks:
            ends = [past[len(high)], low[-1] + 1]  # Blame what is further off course.
            course = np.interp(steps[[past[0], k]], steps[ends], v[ends])
            blame_high = top - course[0] > course[1] - v[k]
        blamed = high if blame_high else low
        reasons[blamed] = Reason.TICK_BACK if top - v[k] <= pace.rate else Reason.BLIP
        values[blamed] = np.nan if blame_high or recovers else top
        done = done if blame_high else low[-1] + 1
    return Register(reasons, values, restarts)


def _is_blip(v: Values, steps: Values, pace: Pace, rows: np.ndarray, end: int) -> bool:
    """Whether few distinct readings lie at `rows`, and the rise to row `end` is too steep."""
    steep = v[end] - v[end - 1] > pace.rate * (1 + steps[end] - steps[end - 1])
    return bool(steep and len(np.unique(v[rows])) <= 3)
