"""Screen a running total for codes, blips, ticks back, jumps, resets and stuck stretches."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Int

from jaxfuse._learn.screen.habits import (
    SENTINELS,
    Mask,
    Times,
    Values,
    catch_ups,
    covering,
    finest_step,
)
from jaxfuse._learn.table.screening import Reason

_LEAP = 10.0  # No rise is believed that exceeds the time it had by this many steps at full rate.
_BREAK = 24.0  # A break in the count is believed if it saves more distinct readings than this.
_LOOK_BACK = 64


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
    pace = _pace(v, times.steps, peak)
    off = ~_on_track(v, times.steps, pace, resets)
    _, which, visits = np.unique(v[off], return_inverse=True, return_counts=True)
    coded = ((visits[which] > 1) | np.isin(v[off], SENTINELS)) & (v[off] != 0)
    reasons[off], values[off] = np.where(coded, Reason.CODE, Reason.BLIP), np.nan
    rows = np.flatnonzero(~off)
    if resets or not (may_fall or _runs_both_ways(v[rows], pace)):
        found = _mend_falls(v[rows], times.steps[rows], pace, resets)
        reasons[rows], values[rows], restarts[rows] = found
    rows = np.flatnonzero(~np.isnan(values))
    rises, lengths = np.diff(values[rows]), np.diff(times.steps[rows])
    starts, stops = catch_ups(np.where(restarts[rows[1:]], 0, rises), lengths, times.of(rows[1:]))
    still = rows[1:][covering(starts, stops, len(rises)) & (rises == 0)]
    reasons[still], values[still] = Reason.STUCK, np.nan
    rows = np.flatnonzero(~np.isnan(values))
    rises, lengths = np.diff(values[rows]), np.diff(times.steps[rows])
    jumps = rows[1:][(np.abs(rises) > pace.most(4 * lengths)) & ~restarts[rows[1:]]]
    reasons[jumps], restarts[jumps] = Reason.JUMP, True
    return Register(reasons, values, restarts)


def _pace(v: Values, steps: Values, peak: float) -> Pace:
    """From the largest rises but a few, leaving out those that a fall nearby takes back."""
    rises, lengths = np.diff(v), np.maximum(np.diff(steps), 1)
    moving = rises != 0
    rises, lengths, falls = rises[moving], lengths[moving], np.pad(-rises[moving], 3)
    honest = rises > 2 * np.max([falls[k : k + len(rises)] for k in range(7)], 0, initial=0)
    rates = np.sort((np.abs(rises) / lengths)[honest if honest.sum() >= 5 else slice(None)])
    if len(rates) < 5:
        return Pace(peak or np.inf, _LEAP * peak or np.inf)
    spared = (
        max(min(4, len(rates) // 5), len(rates) // 100) if honest.sum() >= 5 else len(rates) // 2
    )
    rate = max(float(rates[-1 - spared]), peak)
    return Pace(rate, rate * _LEAP * (4 if moving.mean() < 0.5 else 1))


def _on_track(v: Values, steps: Values, pace: Pace, resets: bool) -> Mask:
    """The readings of the best chain of unbroken stretches, by dynamic programming.

    A stretch earns one for each distinct reading. To follow one that it does not go on from costs
    `_BREAK`, or next to nothing if it starts again from zero.
    """
    broken = np.abs(np.diff(v)) > pace.most(np.diff(steps))
    if not broken.any():
        return np.ones(len(v), bool)
    first = np.flatnonzero(np.append(True, broken))
    last = np.append(first[1:], len(v)) - 1
    earned = np.add.reduceat(np.append(True, np.diff(v) != 0), first).astype(float)
    # Nothing follows a stretch at an end to contradict it, so a shorter one is believed there.
    scores, came_from = earned - 7 * (earned.cumsum() - earned), np.full(len(first), -1)
    for k in range(1, len(first)):
        since, value = max(k - _LOOK_BACK, 0), v[first[k]]
        ends = last[since:k]
        most = pace.most(steps[first[k]] - steps[ends])
        afresh = (value >= 0) & (value <= most) & (value < v[ends])
        afresh &= resets | (np.minimum(earned[since:k], earned[k]) > 1)
        follows = (value - v[ends] <= most) & (v[ends] - value <= pace.leap)
        options = scores[since:k] - np.where(follows, 0, np.where(afresh, 0.5, _BREAK))
        if options.max() + earned[k] > scores[k]:
            scores[k], came_from[k] = options.max() + earned[k], since + options.argmax()
    kept, k = np.zeros(len(first), bool), np.argmax(scores - 7 * (earned.sum() - earned.cumsum()))
    while k >= 0:
        kept[k], k = True, came_from[k]
    return np.repeat(kept, last + 1 - first)


def _runs_both_ways(v: Values, pace: Pace) -> bool:
    """Whether falls are ordinary, as on a meter that also exports. Medians take blips out."""
    if len(v) < 12:
        return True
    smooth = np.median(np.lib.stride_tricks.sliding_window_view(v, 7), 1)
    rises = np.diff(smooth)
    falls = (rises < 0) & (rises > -pace.leap)
    lasting = falls[1:] & falls[:-1]  # A tick back and a reset are over in one step.
    return bool(falls.sum() > 0.1 * np.count_nonzero(rises) + 2 or lasting.sum() > 4)


def _mend_falls(v: Values, steps: Values, pace: Pace, resets: bool) -> Register:
    """Explain each fall: by a reset, or by the fewer of the high readings before and low after."""
    reasons, values, restarts = np.zeros(len(v), np.int8), v.copy(), np.zeros(len(v), bool)
    tick, kept, done = 2.5 * finest_step(v), np.arange(len(v)), 0
    for k in np.flatnonzero(np.diff(v) < 0) + 1:
        if k <= done:
            continue
        past = kept[max(k - 4 * _LOOK_BACK, 0) : k]
        past = past[~np.isnan(values[past])][::-1]
        top, lower = values[past[0]], values[past] <= v[k]
        ups = int(np.argmax(np.append(lower | np.append(False, restarts[past[:-1]]), True)))
        downs = int(np.argmax(np.append(v[k : k + 16 * _LOOK_BACK] >= top, True)))
        high, low, back = past[:ups], kept[k : k + downs], k + downs
        # A blip is a step or two, or one value held, and the way there or back is too steep.
        up = ups < len(past) and lower[ups] and _is_blip(v, steps, pace, high, high[-1])
        down = back < len(v) and _is_blip(v, steps, pace, low, back)
        small = (
            top - v[k] <= tick and top > 2 * tick and (not resets or steps[k] - steps[k - 1] < 2)
        )
        afresh = v[k] < top / 2 or resets and v[k] <= pace.rate * (steps[k] - steps[past[0]])
        lasts = resets or len(np.unique(v[low])) > 3
        if not (up or down or small) and (afresh and lasts or top - v[k] > pace.leap):
            restarts[k], reasons[k] = True, Reason.NONE if resets else Reason.RESET
            continue
        if up != down:
            blame_high = up
        elif (
            ups == downs and ups < len(past) and back < len(v)
        ):  # Blame what is further off course.
            course = np.interp(steps[[past[0], k]], steps[[past[ups], back]], v[[past[ups], back]])
            blame_high = top - course[0] > course[1] - v[k]
        else:
            blame_high = ups < downs and ups < len(past) and lower[ups]
        blamed = high if blame_high else low
        reasons[blamed] = Reason.BLIP if (up or down) and not small else Reason.TICK_BACK
        values[blamed] = np.nan if blame_high or back < len(v) else top
        done = done if blame_high else back
    return Register(reasons, values, restarts)


def _is_blip(v: Values, steps: Values, pace: Pace, rows: np.ndarray, end: int) -> bool:
    """Whether few distinct readings lie at `rows`, and the rise to row `end` is too steep."""
    steep = v[end] - v[end - 1] > pace.rate * (1 + steps[end] - steps[end - 1])
    return bool(steep and len(np.unique(v[rows])) <= 3)
