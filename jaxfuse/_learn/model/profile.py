"""What a column usually does at each time of the day, week and year, and how much it strays.

A column is `offset(t) + scale(t) * residual(t)`, after a logarithm if it is skewed. For a total or
an increment, that describes its amount in one step.
"""

from collections.abc import Hashable, Sequence
from typing import NamedTuple

import numpy as np

from jaxfuse._base.pickles import storable
from jaxfuse._record.units import SECONDS

DAY, WEEK, YEAR = SECONDS["d"], SECONDS["w"], 365.2425 * SECONDS["d"]
FEWEST_REPEATS = 1.9  # Of a period, for its shape to be told from noise. Two short years pass.
_MOST_KNOTS, _YEAR_KNOTS, _SCALE_KNOTS = 288, 52, 48
_RHYTHM_FLOOR = 0.1  # Added to each knot's variance, over the usual one.
_FOLLOWING = 0.7  # The scale's power of the fast variance, for each unit of the slow one's slope.
_SLOW_PERIODS = 7  # A slow stray is one from the mean of this many periods.
_HEIGHT_POWER = 0.8  # Between pure counts, with 0.5, and strays in proportion to the height.
_CHANCE = 4.0  # With r repeats, a shape's power must exceed 1 + this / r times its noise.
_RHYTHM_MARGIN = 2.0  # A rhythm is kept as far as its power exceeds this many times its noise.
# Of a warp, in standard deviations. One from the top never takes the last: ceilings are soft.
_WIDTHS = np.array([3, 1, 0.3, 0.1])
_LEADING = 5  # The harmonics that carry most of any real shape.
# A harmonic is kept only as far as its power exceeds its noise, times a margin that is larger where
# most values are guesses. These are the shares that were read, and the margins there.
_MARGINS = (0.3, 0.55), (1.3, 1.0)
# Orthonormal contrasts of the days from Monday: their mean, the weekend against the working days,
# Saturday against Sunday, and four among the working days.
_DAYS = np.linalg.qr(np.c_[np.ones(7), np.arange(7) > 4, np.eye(7)[5], np.eye(7)[:, [0, 4, 1, 2]]])[
    0
].T


@storable
class Wave(NamedTuple):
    """A periodic function of the clock, straight between knots. The first is at `origin`."""

    period: float
    origin: float
    knots: np.ndarray

    def at(self, clock: np.ndarray) -> np.ndarray:
        count = len(self.knots)
        place = (clock - self.origin) % self.period * (count / self.period)
        return np.interp(place, np.arange(count + 1), np.append(self.knots, self.knots[0]))


@storable
class Warp(NamedTuple):
    """A logarithm that starts at `floor`, and is straight below it and for `width` above it.

    With a negative width it is upside down, for a column that crowds against a ceiling.
    """

    floor: float
    width: float

    def forward(self, x: np.ndarray) -> np.ndarray:
        x = (x - self.floor) / self.width
        return np.sign(self.width) * np.where(x > 0, np.log1p(np.maximum(x, 0)), x)

    def inverse(self, u: np.ndarray) -> np.ndarray:
        u = np.sign(self.width) * u
        return self.floor + self.width * np.where(u > 0, np.expm1(np.clip(u, 0, 50)), u)

    def slope(self, u: np.ndarray) -> np.ndarray:
        """That of `inverse`."""
        return abs(self.width) * np.exp((np.sign(self.width) * u).clip(0, 50))


@storable
class Driver(NamedTuple):
    """What one input adds to a column's offset: `weights` times the terms of `response.terms`."""

    name: Hashable
    knots: tuple[float, ...]  # The input's lowest value, and those at which the response may bend.
    high: float
    means: tuple[float, ...]  # Of the input's excess over each knot, where the averages start.
    delay: int  # In steps.
    timescales: int  # How many leaky averages there are, of 1, 2, 4, ... steps.
    period: float  # With which the response may vary, or zero.
    weights: np.ndarray
    baseline: float  # Is taken off, so that the effect averaged zero in learning.
    worth: float  # A simple fill's error without this input, over that with it.


@storable
class Profile(NamedTuple):
    """The offset and the scale of one column. A constant column has a `size` of zero."""

    level: float
    waves: tuple[Wave, ...]
    size: float
    rhythm: Wave | None  # How the scale follows the shortest period.
    warp: Warp | None
    drivers: tuple[Driver, ...] = ()

    def offset(self, clock: np.ndarray) -> np.ndarray:
        return sum((wave.at(clock) for wave in self.waves), np.full(len(clock), self.level))

    def scale(self, clock: np.ndarray) -> np.ndarray:
        return self.size * (np.ones(len(clock)) if self.rhythm is None else self.rhythm.at(clock))

    def warped(self, x: np.ndarray) -> np.ndarray:
        return x if self.warp is None else self.warp.forward(x)

    def unwarped(self, u: np.ndarray) -> np.ndarray:
        return u if self.warp is None else self.warp.inverse(u)


class Lattice(NamedTuple):
    """One column at even steps. A total or an increment has its amount in each step."""

    clock: np.ndarray
    values: np.ndarray  # NaN unless that one step was read.
    span: np.ndarray  # Numbers the runs of steps of which only the sum was read; else -1.
    guess: np.ndarray  # Complete, and true to the readings and the sums.


def choose_warp(values: np.ndarray, alone: bool) -> Warp | None:
    """The logarithm under which a column's changes are most nearly of one size, if any is.

    A logarithm bends the straight lines between columns. So unless a column is `alone`, it gets one
    only in the commonest case: it is never negative, and is calmest when low.
    """
    x = values[~np.isnan(values)][-100_000:]
    if len(x) < 100 or not (alone or x.min() >= 0):
        return None
    (gain, warp), (mirrored_gain, mirrored) = _best_warp(x, _WIDTHS), _best_warp(-x, _WIDTHS[:-1])
    return (
        Warp(-mirrored.floor, -mirrored.width)
        if alone and mirrored and mirrored_gain > gain
        else warp
    )


def _best_warp(x: np.ndarray, widths: np.ndarray) -> tuple[float, Warp | None]:
    floor = float(x.min())
    x = np.median([x[:-2], x[1:-1], x[2:]], 0)  # So that a lone spike has no say.
    moving = (x[3:] > floor) & (x[:-3] > floor)  # Rests at the floor would favour any logarithm.
    before, after = x[:-3][moving], x[3:][moving]
    best, most = None, 0.03  # A logarithm must gain this much log-likelihood a reading.
    for width in x.std() * widths if np.count_nonzero(after - before) >= 50 else ():
        warp = Warp(floor, float(width))
        change = warp.forward(after) - warp.forward(before)
        stretch = np.log(width + np.append(before, after) - floor).mean()
        gain = np.log(np.mean((after - before) ** 2) / np.mean(change**2)) / 2 - stretch
        if gain > most:
            best, most = warp, gain + 0.05
    return most, best


def knot_count(period: float, step: float) -> int:
    most = _YEAR_KNOTS if period == YEAR else _MOST_KNOTS
    if period == WEEK and step < DAY / 1.5:
        return 7 * knot_count(DAY, step)
    return int(np.clip(period / step + 0.05, 2, most))


def _binned(clock: np.ndarray, period: float, count: int) -> tuple[float, np.ndarray]:
    """The first knot, which lines the knots up with the rows, and each row's nearest knot."""
    width = period / count
    origin = float(clock[0] % width)
    knots = np.round((clock - origin) / width).astype(int)
    return origin, knots - knots.min() // count * count


def _by_repeat(knots: np.ndarray, x: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    """`(repeats, count)`: the number of rows at each knot, and their sum of x."""
    size = -(-(knots.max() + 1) // count) * count
    rows, sums = (np.bincount(knots, weights, size).reshape(-1, count) for weights in (None, x))
    return rows, sums


def fit_waves(
    x: np.ndarray, clock: np.ndarray, step: float, periods: Sequence[float], known: float
) -> tuple[float, tuple[Wave, ...]]:
    """The level and the shape of each period, from complete values at even steps.

    `known` is the share of them that were read: the rest vary too little from repeat to repeat.
    """
    waves, margin = [], np.interp(known, *_MARGINS)
    for period in periods:
        count = knot_count(period, step)
        origin, knots = _binned(clock, period, count)
        rows, sums = _by_repeat(knots, x - _trend(x, round(period / step)), count)
        mean = sums.sum(0) / np.maximum(rows.sum(0), 1)
        strays = np.where(rows > 0, sums / np.maximum(rows, 1) - mean, 0)
        repeats = max(np.count_nonzero(rows) / count, FEWEST_REPEATS)
        days = _DAYS if period == WEEK and count % 7 == 0 else np.ones((1, 1))
        shape = np.fft.rfft(days @ mean.reshape(len(days), -1))
        strays = np.fft.rfft(days @ strays.reshape(len(strays), len(days), -1))
        noise = (np.abs(strays) ** 2).sum(0) / (repeats * (repeats - 1) * known)
        power = np.abs(shape) ** 2
        if len(days) > 1:
            power[3:], noise[3:] = power[3:].mean(0), noise[3:].mean(0)
        if len(days) > 1 or repeats < 8:
            power, noise = _with_neighbours(power), _with_neighbours(noise)
        # Few repeats measure the noise badly. And among many harmonics some pass by chance, so a
        # shape must also stand out as a whole.
        ratio = power / np.maximum(noise, 1e-12 * power + 1e-300) / (1 + 2 / (repeats - 1))
        ratio[0, 0] = 0
        whole = np.maximum(ratio[:, :_LEADING].mean(1), ratio.mean(1))[:, None]
        believed = np.clip(whole - 1 - _CHANCE / repeats, 0, 1)
        kept = believed * (1 - margin / np.maximum(ratio, margin))
        if kept.any():
            values = days.T @ np.fft.irfft(shape * kept, count // len(days))
            waves.append(Wave(period, origin, values.ravel()))
            x = x - waves[-1].at(clock)
    return float(x.mean()), tuple(waves)


def _with_neighbours(x: np.ndarray) -> np.ndarray:
    padded = np.pad(x, [(0, 0), (1, 1)], mode="edge")
    return (padded[:, :-2] + 2 * x + padded[:, 2:]) / 4


def bridged(values: np.ndarray, at: np.ndarray | None = None) -> np.ndarray:
    """Straight lines across NaN, level beyond the ends, and zero if there is nothing else."""
    known, at = ~np.isnan(values), np.arange(len(values)) if at is None else at
    return np.interp(at, at[known], values[known]) if known.any() else np.zeros(len(values))


def _trend(x: np.ndarray, width: int) -> np.ndarray:
    """The mean over one period about each row, carried on to the ends at its overall slope."""
    width = min(width, len(x))
    running = np.append(0, np.cumsum(x - x[0]))
    means = x[0] + (running[width:] - running[:-width]) / width
    place = np.arange(len(x)) - width // 2
    inside = place.clip(0, len(means) - 1)
    return means[inside] + (place - inside) * (means[-1] - means[0]) / max(len(means) - 1, width)


def fit_rhythm(strays: np.ndarray, clock: np.ndarray, step: float, period: float) -> Wave | None:
    """How the size of a residual follows a period. `strays` is NaN in the gaps.

    The changes from step to step show that shape best. But a long gap is filled by the slow strays,
    so the shape is followed only as far as those follow it too.
    """
    count = min(knot_count(period, step), _SCALE_KNOTS)
    origin, knots = _binned(clock, period, count)
    changes = np.diff(strays)
    if np.count_nonzero(~np.isnan(changes)) < 4 * count or not np.nan_to_num(changes).any():
        return None
    fast = _log_variances(np.append(knots[1:], knots[:-1]), np.tile(changes, 2), count)
    trend = _trend(bridged(strays), round(_SLOW_PERIODS * period / step))
    slow, shape = _log_variances(knots, strays - trend, count), fast - fast.mean()
    power = np.clip(_FOLLOWING * shape @ slow / (shape @ shape + 1e-9), 0, 0.5)
    return Wave(period, origin, np.exp(power * fast))


def _log_variances(knots: np.ndarray, x: np.ndarray, count: int) -> np.ndarray:
    """Of x at each knot, pooled with its neighbours, over the usual one."""
    seen = ~np.isnan(x)
    sizes = np.abs(x[seen])  # Squares would let one flood set the scale of its hour.
    rows, sums = _by_repeat(knots[seen], sizes / max(sizes.mean(), 1e-300), count)
    kept = _recurring_share(rows, sums)
    sums, rows = (kept * sums + (1 - kept) * rows).sum(0), rows.sum(0)
    sums, rows = (np.roll(x, 1) + 2 * x + np.roll(x, -1) for x in (sums, rows))
    return np.log(((sums + 1) / (rows + 1)) ** 2 + _RHYTHM_FLOOR)


def _recurring_share(rows: np.ndarray, sums: np.ndarray) -> float:
    """How much of the mean shape to believe. None, if it comes from a few stormy repeats."""
    totals = np.maximum(rows.sum(0), 1)
    mean = sums.sum(0) / totals
    power = np.abs(np.fft.rfft(mean)[1:]) ** 2
    noise = (np.abs(np.fft.rfft((sums - rows * mean) / totals)[:, 1:]) ** 2).sum(0)
    ratio = min(noise[part].sum() / max(power[part].sum(), 1e-30) for part in np.s_[:3, :])
    return max(1 - _RHYTHM_MARGIN * ratio, 0.0)


def with_week(rhythm: Wave, profile: Profile) -> Wave:
    """A daily rhythm made weekly: a positive column strays more on days when it is higher."""
    if rhythm.period != DAY or WEEK not in [wave.period for wave in profile.waves]:
        return rhythm
    count = 7 * len(rhythm.knots)
    clock = rhythm.origin + np.arange(count) * (WEEK / count)
    heights = (np.maximum(profile.offset(clock), 0) + 0.2 * profile.level).reshape(7, -1)
    ratios = (heights / heights.mean(0)) ** _HEIGHT_POWER
    return Wave(WEEK, rhythm.origin, (rhythm.knots * ratios).ravel())
