"""What known inputs add to a column: a Hammerstein model on a fixed basis.

An input is bent at a few knots, and each bent copy passes through leaky averages of many time
scales. The effect is a weighted sum of those terms, so learning it is a linear regression.
"""

from collections.abc import Hashable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from jaxfuse._learn.model.profile import DAY, YEAR, Driver, fit_waves
from jaxfuse._learn.table.sheet import Sheet

_BEYOND = 0.25  # An input is cut this far outside its range in learning, as a share of that.
_MOST_STEPS = 2**22


class EvenInput(NamedTuple):
    """One input at even steps."""

    offsets: np.ndarray
    values: np.ndarray  # With its gaps filled, unless it is all gap.
    unknown: np.ndarray  # The share of its variance that the filling leaves.


def leaky(x: np.ndarray, steps: float, start: float) -> np.ndarray:
    """The average that forgets in so many steps, and was `start` before the first."""
    from scipy.signal import lfilter

    pole = np.exp(-1 / steps)
    return start + np.asarray(lfilter([1 - pole], [1, -pole], x - start))


def around(x: np.ndarray, steps: float) -> np.ndarray:
    """The mean about each entry of the last axis, with weights that fall by e in so many steps."""
    from scipy.signal import lfilter

    pole = np.exp(-1 / steps)
    forward = np.asarray(lfilter([1 - pole], [1, -pole], x, zi=pole * x[..., :1])[0])[..., ::-1]
    both = lfilter([1 - pole], [1, -pole], forward, zi=pole * forward[..., :1])[0]
    return np.asarray(both)[..., ::-1]


def bridge(
    at: np.ndarray, rows: np.ndarray, values: np.ndarray, pole: float
) -> tuple[np.ndarray, np.ndarray]:
    """The mean and variance `at` some rows of a unit AR(1) process with `values` at `rows`."""
    after, rows = np.searchsorted(rows, at, "right"), np.r_[-np.inf, rows, np.inf]
    values = np.pad(values, [(0, 0)] * (values.ndim - 1) + [(1, 1)])
    p, q = pole ** (at - rows[after]), pole ** (rows[after + 1] - at)
    left, right = (1 - q**2) / (1 - (p * q) ** 2), (1 - p**2) / (1 - (p * q) ** 2)
    return p * left * values[..., after] + q * right * values[..., after + 1], left * (1 - p**2)


def even_input(sheet: Sheet, name: Hashable, step: float) -> EvenInput:
    """An input at the filler's steps. In a gap it returns to its usual day and year."""
    given, values = sheet.inputs.offsets, sheet.inputs.values[:, sheet.inputs.names.index(name)]
    steps = np.diff(given) / step
    if steps.sum() > _MOST_STEPS:  # No average remembers across so long a silence.
        steps = np.minimum(steps, max(_MOST_STEPS / len(steps), 1))
    position, read = np.append(0, np.cumsum(steps)), ~np.isnan(values)
    every = np.arange(round(position[-1]) + 1)
    offsets = np.interp(every, position, given)
    if not read.any():
        return EvenInput(offsets, np.full(len(every), np.nan), np.ones(len(every)))
    cells, x = np.round(position[read]).astype(int), np.interp(every, position[read], values[read])
    rows = np.unique(cells)
    if len(rows) == len(every):
        return EvenInput(offsets, x, np.zeros(len(every)))
    usual, seconds = np.zeros(len(x)), step * (sheet.tick or 0.0)
    periods = [p for p in (DAY, YEAR) if 2 * seconds <= p <= len(x) * seconds / 3]
    clock, known = sheet.clock(offsets), len(rows) / len(x)
    for _ in range(2 if periods else 0):
        guess = usual + np.interp(every, rows, (x - usual)[rows])
        usual = sum(
            (w.at(clock) for w in fit_waves(guess, clock, seconds, periods, known)[1]), 0 * x
        )
    usual += np.mean((x - usual)[rows])
    strays, apart = (x - usual)[rows], np.median(np.diff(rows)) if len(rows) > 1 else 1
    alike = strays[1:] @ strays[:-1] / max(strays @ strays, 1e-300)
    mean, variance = bridge(every, rows, strays, np.clip(alike, 1e-3, 0.9999) ** (1 / apart))
    return EvenInput(offsets, (usual + mean).clip(x.min(), x.max()), variance)


def terms(driver: Driver, x: np.ndarray, clock: np.ndarray) -> Iterator[tuple[str, np.ndarray]]:
    """Each term of a response at even steps, with the name of its family.

    Model files hold a weight for each, so a change to the terms or their order needs a new version.
    """
    low, scales = driver.knots[0], 2.0 ** np.arange(driver.timescales)
    size, row = driver.high - low, np.arange(len(x))
    mean = driver.means[0] / size
    x = np.nan_to_num((x - low) / size, nan=mean).clip(-_BEYOND, 1 + _BEYOND)
    for lag in sorted({-1, 0, 1, driver.delay - 1, driver.delay + 1} - {driver.delay}):
        yield "lag", x[(row - lag).clip(0, len(x) - 1)]
    for steps in scales if driver.delay else ():
        yield "undelayed", leaky(x, steps, mean)
    x = np.where(row < driver.delay, mean, x[(row - driver.delay).clip(0)])
    angles = np.outer([1, 2, 3], clock * (2 * np.pi / driver.period)) if driver.period else []
    waves = [*np.cos(angles), *np.sin(angles)]
    for knot, usual in zip(driver.knots, np.array(driver.means) / size, strict=True):
        shape, bent = (
            ("straight", x) if knot == low else ("bent", (x - (knot - low) / size).clip(0))
        )
        yield f"{shape} at once", bent
        yield from ((f"{shape} periodic", bent * wave) for wave in waves)
        for steps in scales:
            yield f"{shape} leaky", (once := leaky(bent, steps, usual))
            yield f"{shape} twice", leaky(once, steps, usual)
            if knot == low:
                yield "logarithm", np.log(np.maximum(once, 0) + 0.3 * mean)
    for slow in scales[4::2]:  # Rain on wet ground does more than rain on dry.
        primed = x * leaky(x, slow, mean)
        yield from (
            ("primed", leaky(primed, steps, mean**2)) for steps in scales[scales < slow][::2]
        )


def is_whole(driver: Driver) -> bool:
    """Whether a driver from a file can be applied."""
    knots, means = driver.knots, driver.means
    if not (0 < len(knots) == len(means) <= 16 and 0 < driver.timescales <= 32):
        return False
    sane = (
        knots[0] < driver.high and means[0] > 0 and 0 <= driver.delay < 2**31 and driver.worth >= 1
    )
    return sane and len(list(terms(driver, np.zeros(1), np.zeros(1)))) == len(driver.weights)


def doubt_at(sheet: Sheet, step: float, drivers: Sequence[Driver], at: np.ndarray) -> np.ndarray:
    """By what factor the errors grow where inputs are missing, or have just been."""
    variance = np.ones(len(at))
    for driver in drivers:
        offsets, _, unknown = even_input(sheet, driver.name, step)
        lately = np.maximum(unknown, leaky(unknown, 12, unknown[0]))
        variance += (driver.worth**2 - 1) * np.interp(at - driver.delay * step, offsets, lately)
    return np.sqrt(variance)


def effect_at(
    sheet: Sheet, step: float, drivers: Sequence[Driver], at: np.ndarray, clock: np.ndarray
) -> np.ndarray:
    """What the inputs add at the offsets `at`, whose times by the clock are `clock`."""
    total = np.zeros(len(at))
    for driver in drivers:
        offsets, x, _ = even_input(sheet, driver.name, step)
        parts = zip(driver.weights, terms(driver, x, np.interp(offsets, at, clock)), strict=True)
        effect = sum((weight * term for weight, (_, term) in parts), np.zeros(len(x)))
        total += np.interp(at, offsets, effect) - driver.baseline
    return total
