"""Screen a sample or an increment for codes, runs of zeros, stuck stretches and spikes."""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from jaxfuse._learn.screen.habits import (
    MOST_FAULTY,
    SENTINELS,
    Mask,
    Times,
    Values,
    covering,
    finest_step,
    medians,
    runs_of,
)

_VOID = 3.0  # A reading is far if the others' range would fit this often between it and them.
_LONGEST_SPIKE = 4  # In readings, unless they are far.
_SPIKE = 5.0  # In standard deviations of the change from reading to reading.
_STUCK = 5  # A stuck run is more than this many times as long as any near it.


def _leniency(x: Values) -> float:
    """Few readings show little of a column's range, and so do those of one that mostly rests."""
    return (1 + 30 / len(x)) * (4 if np.mean(x == np.median(x)) > 0.5 else 1)


def _usual_change(x: Values) -> float:
    changes = np.abs(np.diff(x))
    return float(np.quantile(changes[changes > 0], 0.7)) if changes.any() else 0.0


def far_out(x: Values, times: Times) -> tuple[Mask, Mask]:
    """Readings beyond a void: those that are faults, and those of a second state, such as on."""
    faults, states = np.zeros((2, len(x)), bool)
    low, middle, high = np.quantile(x, [0.25, 0.5, 0.75], method="nearest")
    values = np.unique(x)
    others = np.abs(values[(values != middle) & ~np.isin(values, SENTINELS)] - middle)
    width = high - low or (np.quantile(others, 0.5, method="lower") if len(others) else 0)
    void = _VOID * _leniency(x)
    for sign, inner, outer in ((1, low, high), (-1, -high, -low)):
        side = np.sort(sign * values[sign * values >= outer])
        firsts = side[1:][np.diff(side) > void * (side[:-1] - inner + width)]
        for first, beyond in zip(firsts, [*firsts[1:], np.inf], strict=False):
            group = (first <= sign * x) & (sign * x < beyond)
            starts, stops = runs_of(group)
            lengths, read = stops - starts, x[group]
            alive = len(np.unique(read)) > 2 and read.std() < abs(read.mean() - middle) / 2
            often = group.mean() > 0.04 or abs(middle) < 0.02 * first
            recurs = (often and len(starts) >= 8 and np.median(lengths) > 1) or times.is_routine(
                group
            )
            credible = first - outer < 100 * width or abs(middle) <= width / 2
            lasts = lengths.max() > 12 and (credible or group[0] or group[-1])
            found = states if alive and (recurs or lasts) else faults
            found |= group
    return faults, states


def codes(x: Values, times: Times) -> Mask:
    """Readings at a repeated lowest or highest value that the others do not lead up to."""
    found = np.zeros(len(x), bool)
    for end in (np.min, np.max):
        for _ in range(3):
            same = x == end(x[~found])
            rest = x[~found & ~same]
            if not 2 < same.sum() <= MOST_FAULTY * len(x) or len(np.unique(rest)) < 8:
                break
            code, change = x[same][0], _usual_change(rest)
            edges = np.abs(np.diff(x[~found]))[np.diff(same[~found])]
            void = np.abs(rest - code).min()
            apart = void > 5 * np.diff(np.unique(rest)[:8]).mean() or np.median(edges) > 10 * void
            negative = code < 0 <= rest.min() and apart
            abrupt = np.median(edges) > 5 * change and void > max(change, 2.5 * finest_step(rest))
            if not (negative or abrupt) or times.is_routine(same):
                break
            found |= same
    return found


def switches_off(x: Values, times: Times) -> bool:
    """Whether zero is where the column rests: often, on a schedule, or after slowing down."""
    zero = x == 0
    if not zero.any() or zero.all():
        return bool(zero.any())
    usual = times.usual(x, 0.6)
    busy = np.abs(usual) > np.abs(usual).max() / 4
    starts, stops = runs_of(zero & busy)
    share = (zero & busy).sum() / max(busy.sum(), 1)
    if not len(starts) or share > MOST_FAULTY or times.is_routine(zero & busy):
        return True
    if share > MOST_FAULTY / 2 and np.sum(stops - starts > 1) >= 12:
        return True
    running = ~zero & busy
    heights = x / np.where(busy, usual, 1)
    beside = running & (np.roll(zero & busy, 1) | np.roll(zero & busy, -1))
    lowish = np.quantile(heights[running], 0.1)
    slow = heights[beside] < lowish
    return bool(lowish < 0.1 or slow.sum() > 1.5 + 0.25 * len(slow))


def zero_runs(x: Values, times: Times) -> Mask:
    """Runs of zeros at times of day when the column otherwise keeps well above zero."""
    if x.min() < 0 or x.all() or not x.any():
        return np.zeros(len(x), bool)
    floor = times.usual(np.where(x > 0, x, np.nan), 0.1)
    usual = times.usual(x, 0.6)
    clear = (usual > 0) & (floor > np.maximum(usual / 5, 3 * finest_step(x)))
    starts, stops = runs_of(x == 0)
    running = np.append(0, clear.cumsum())
    heights = np.pad(x / np.where(usual > 0, usual, np.inf), 1)
    abrupt = np.maximum(heights[starts], heights[stops + 1]) > 0.3  # Not the low of a quiet day.
    odd = running[stops] - running[starts] >= np.where(abrupt, 3, 12)
    return covering(starts[odd], stops[odd], len(x)) & (clear | (times.usual(x, 0.25) > 0))


def stuck(x: Values, times: Times) -> Mask:
    """Repeats of one reading, for far longer than the column stays still around there."""
    starts = np.flatnonzero(np.diff(x, prepend=np.nan) != 0)
    lengths = np.diff(starts, append=len(x))
    long = np.flatnonzero(lengths > _STUCK)
    around = np.pad(lengths, 8)[long[:, None] + np.r_[:8, 9:17]]
    alone = (lengths[long] > _STUCK * around.max(1)) & (np.sum(around > 0, 1) >= 8)
    long, around = long[alone], around[alone]
    # A coarse instrument often stays still, and sometimes for longer than usual.
    others = np.delete(lengths * ((x.min() < x[starts]) & (x[starts] < x.max())), long)
    lively = (lengths[long] >= 18) & (around.max(1) <= 2)
    rare = (lengths[long] > 3 * np.sort(others)[-3:].min(initial=len(x))) & (
        len(starts) > len(x) / 5
    )
    long = long[lively | rare]
    # A column may stay at its limits, or at a set point that it keeps coming back to.
    levels = x[starts[long]]
    _, which, visits = np.unique(levels, return_inverse=True, return_counts=True)
    long = long[((visits[which] < 3) | (levels == 0)) & (x.min() < levels) & (levels < x.max())]
    first = starts[long]
    jumped = np.abs(x[first] - x[np.maximum(first - 1, 0)]) > 4 * _usual_change(x)
    found = covering(first + ~(jumped | (x[first] == 0)), first + lengths[long], len(x))
    return found & (found.mean() <= MOST_FAULTY and not times.is_routine(found))


def spikes(x: Values, times: Times) -> Mask:
    """Short runs that leave the column's course, which then goes on as if they had not been."""
    strays = x - times.usual(x)
    change, count, pad = _usual_change(strays), len(x), 9
    if not change or count <= pad:
        return np.zeros(count, bool)
    change = max(change, finest_step(x))
    y, raw = (np.pad(z, pad, mode="reflect") for z in (strays, x))
    calm, plain = medians(y, 5), medians(raw, 5)
    steps = np.pad(np.diff(times.steps), pad, constant_values=1)
    sizes = np.zeros(count)
    for length in range(1, _LONGEST_SPIKE + 1):
        runs = sliding_window_view(y, length + 2)[pad - 1 : pad + count - length]
        for sign in (1, -1):
            inside, ends = sign * runs[:, 1:-1].T, sign * runs[:, [0, -1]].T
            excess = inside.min(0) - ends.max(0)
            first = np.flatnonzero(excess > 0.75 * change)
            before = first[:, None] + pad - np.r_[1:6]
            after = first[:, None] + pad + length + np.r_[:5]
            sides = np.stack([before, after])
            # A good reading between two spikes is no dip, nor is a usual peak that fails to come.
            level = calm[sides[..., 2]]
            height = np.minimum(excess[first], inside.min(0)[first] - (sign * level).max(0))
            height = np.minimum(
                height, 2 * (sign * (raw[first + pad] - plain[sides[..., 2]])).max(0)
            )
            # A flood recedes, so that what follows it is higher and more restless than before.
            shift = np.minimum(np.ptp(ends[:, first], axis=0), np.ptp(level, axis=0))
            beside_gap = np.maximum(steps[before[:, 0]], steps[after[:, 0] - 1]) > 1.5
            shift = np.maximum(shift - change, 0)
            rough, smooth = (np.sort(np.abs(np.diff(z[sides])), 2) for z in (y, calm))
            restless = np.minimum(rough[..., 1:3] @ [0.8, 0.2], 3 * smooth[..., -1]).max(0)
            size = (height - np.where(beside_gap, 0.5, 2) * shift) / np.maximum(change, restless)
            for k in range(length):
                sizes[first + k] = np.maximum(sizes[first + k], size)
    found = is_spike(sizes / _leniency(x), _SPIKE)
    return found & ~times.on_schedule(sizes > _SPIKE / 2)


def is_spike(sizes: Values, floor: float) -> Mask:
    """The peaks above `floor` that are ten times as many as the column's own tail would give.

    That tail is taken to thin out with each doubling of the size as it does between 0.75 and 3.
    """
    small, large = np.histogram(sizes, [0.75, 1.5, 3])[0]
    peaks = np.sort(sizes[sizes > floor])[::-1]
    thinning = min(large / max(small, 1), 0.5) if large > 2 else 0
    natural = large * thinning ** np.log2(peaks / 1.5)
    return sizes >= peaks[natural <= 0.1 * np.arange(1, len(peaks) + 1)].min(initial=np.inf)
