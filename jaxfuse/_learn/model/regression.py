"""Choose the inputs that help a column, and fit their weights.

This is ridge regression with AR(1) errors. Each family of terms has its own penalty, from MacKay's
evidence. The rest is chosen by cross-validation: by the error of a simple fill, which is the
regression plus an AR(1) bridge, in stretches that the regression has not seen.
"""

import itertools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxfuse._learn.model.profile import DAY, YEAR, Driver, Lattice, Profile, Warp, bridged
from jaxfuse._learn.model.response import bridge, even_input, terms
from jaxfuse._learn.table.sheet import Sheet, densest_run

FEWEST_READINGS = 48
_MOST_STEPS, _MOST_CELLS = 2**16, 2**23  # Of the lattice, and of the matrix of terms.
_FOLDS, _LONGEST_DELAY = 6, 512
_POLES, _BRIDGE_POLES = (0.3, 0.9, 0.995), (0.3, 0.8, 0.95, 0.99, 0.999)
_TEMPERS = (3.0, 30.0)  # Real errors are no AR(1), so the evidence's own penalties are too light.
_LEAST_WORTH, _LEAST_T = 1.01, 2.0  # To be kept, an input must gain this much, and this surely.


class Setting(NamedTuple):
    warp: int
    pole: float
    temper: float


class Trial(NamedTuple):
    weights: np.ndarray  # Of all the terms, fitted to all the readings.
    errors: np.ndarray  # The root of each stretch's sum of squares.
    optimism: float  # The error, over that of a regression that has seen the stretches.

    @property
    def error(self) -> float:
        return float(np.linalg.norm(self.errors)) + 1e-300

    def beats(self, other: "Trial") -> bool:
        gains = other.errors - self.errors
        sure = gains.mean() * np.sqrt(len(gains)) > _LEAST_T * gains.std()
        return bool(sure and other.error > _LEAST_WORTH * self.error)


class Regression:
    """Readings at the steps `rows`, and a `design` of their terms and then each warp of them."""

    def __init__(
        self,
        rows: np.ndarray,
        design: np.ndarray,
        families: np.ndarray,
        readings: np.ndarray,
        scales: Sequence[Profile],
        stretch: float,
    ) -> None:
        self.rows, self.design, self.families = rows, design, families
        self.readings, self.scales = readings, scales
        self.stretches = np.unique(rows // stretch, return_inverse=True)[1]
        self.folds = self.stretches % _FOLDS
        # A change from one stretch to the next belongs to neither, and goes in a part of its own.
        part = np.where(np.diff(self.stretches) == 0, self.folds[1:], _FOLDS)
        part = part if stretch > 2 * np.median(np.diff(rows)) else self.folds[1:]
        self.grams = {}
        for pole in _POLES:
            kept = pole ** np.diff(rows)[:, None]
            white = (design[1:] - kept * design[:-1]) / np.sqrt(1 - kept**2)
            self.grams[pole] = np.array([(x := white[part == k]).T @ x for k in range(_FOLDS + 1)])

    def trial(self, used: np.ndarray, setting: Setting) -> Trial:
        """Cross-validate the terms whose numbers are `used`."""
        column = len(self.families) + setting.warp
        own = np.append(used, column)
        grams = self.grams[setting.pole][:, own[:, None], own]
        whole = grams.sum(0)
        sizes = np.sqrt(whole.diagonal()) + 1e-300
        grams, whole = (x / sizes / sizes[:, None] for x in (grams, whole))
        penalty = np.diag(setting.temper * _penalties(whole, self.families[used], len(self.rows)))
        seen = np.array([*(whole - grams[-1] - grams[:-1]), whole])
        weights = np.zeros((len(seen), len(self.families)))
        solved = np.linalg.solve(seen[:, :-1, :-1] + penalty, seen[:, :-1, -1:])[..., 0]
        weights[:, used] = solved / sizes[:-1] * sizes[-1]
        left = self.design[:, column] - weights @ self.design[:, : len(self.families)].T
        scale = self.scales[setting.warp]
        errors, pole = min(
            ((self._errors(left[:-1], scale, pole), pole) for pole in _BRIDGE_POLES),
            key=lambda pair: np.linalg.norm(pair[0]),
        )
        flattered = np.linalg.norm(self._errors(left[[-1] * _FOLDS], scale, pole)) + 1e-300
        return Trial(weights[-1], errors, max(float(np.linalg.norm(errors) / flattered), 1.0))

    def _errors(self, left: np.ndarray, scale: Profile, pole: float) -> np.ndarray:
        """Those of each stretch, when what each fold's regression has `left` is bridged."""
        misses = np.zeros(len(self.rows))
        for fold, x in enumerate(left):
            out = self.folds == fold
            misses[out] = bridge(self.rows[out], self.rows[~out], x[~out], pole)[0] - x[out]
        filled = scale.unwarped(scale.warped(self.readings) + misses)
        return np.sqrt(np.bincount(self.stretches, (filled - self.readings) ** 2))

    def best(self, used: np.ndarray, start: Setting) -> tuple[Setting, Trial]:
        """Search the settings one at a time."""
        found = {start: self.trial(used, start)}
        choices = {"warp": range(len(self.scales)), "pole": _POLES, "temper": _TEMPERS}
        for name, values in choices.items():
            for setting in {start._replace(**{name: value}) for value in values} - set(found):
                found[setting] = self.trial(used, setting)
            start = min(sorted(found), key=lambda setting: found[setting].error)
        return start, found[start]


def _penalties(gram: np.ndarray, families: np.ndarray, count: int) -> np.ndarray:
    """For each term, that of its family. `gram` is of unit columns, with the readings last."""
    H, c, family = gram[:-1, :-1], gram[:-1, -1], np.unique(families, return_inverse=True)[1]
    penalties = np.full(len(c), 0.01)
    for _ in range(5):
        covariance = np.linalg.inv(H + np.diag(penalties))
        weights, determined = covariance @ c, 1 - penalties * covariance.diagonal()
        noise = (1 - 2 * weights @ c + weights @ H @ weights) / max(count - determined.sum(), 1)
        sums, squares = (np.bincount(family, x) for x in (determined, weights**2))
        penalties = (noise * sums / (squares + 1e-12)).clip(1e-8, 1e4)[family]
    return penalties


def _delay(strays: np.ndarray, x: np.ndarray) -> int:
    """The steps after which a change of the input first shows clearly in the column's changes."""
    spectra = [np.fft.rfft(np.diff(part), 2 * len(x)) for part in (strays, x)]
    links = np.abs(np.fft.irfft(spectra[0] * spectra[1].conj()))[: len(x) // 4]
    near = links[: min(len(x) // 10, _LONGEST_DELAY)]
    return int(np.argmax(near > near.max() / 2)) if near.max() > 7 * np.median(links) else 0


def _unfitted(name: object, x: np.ndarray, strays: np.ndarray, period: float) -> Driver:
    knots = np.unique(np.quantile(x[x > x.min()], [0.2, 0.5, 0.75, 0.92]))
    knots = knots[knots < x.max()].tolist()
    means = tuple(float(np.maximum(x - knot, 0).mean()) for knot in (x.min(), *knots))
    timescales = int(np.clip(np.log2(len(x) / 6), 1, 10))
    shape = (float(x.min()), *knots), float(x.max()), means, _delay(strays, x), timescales, period
    return Driver(name, *shape, np.zeros(0), 0.0, 1.0)


def fit_drivers(
    sheet: Sheet, place: int, step: float, lattice: Lattice, profile: Profile
) -> tuple[Profile, float]:
    """The profile with the inputs that help and the warp that suits them, and its optimism."""
    known = ~np.isnan(lattice.values) | (lattice.span >= 0)
    window = densest_run(known, min(_MOST_STEPS, _MOST_CELLS // 128 // len(sheet.inputs.names)))
    cells = np.flatnonzero(known[window]) + window.start
    # The steps of which only the sum was read make one reading, of their mean.
    starts = np.flatnonzero(
        (lattice.span[cells] < 0) | (np.diff(lattice.span[cells], prepend=-1) != 0)
    )
    if len(starts) < FEWEST_READINGS:
        return profile, 1.0

    def as_read(x: np.ndarray) -> np.ndarray:
        return np.add.reduceat(x, starts) / np.diff(starts, append=len(cells))

    at = sheet.offsets[0] + step * np.arange(len(known))
    strays = bridged(lattice.values - profile.offset(lattice.clock))
    period = next((w.period for w in profile.waves if w.period in (DAY, YEAR)), 0.0)
    drivers, columns, labels = [], [], []
    for name in sheet.inputs.names:
        offsets, x, _ = even_input(sheet, name, step)
        if np.ptp(x) > 0:
            drivers.append(_unfitted(name, np.interp(at, offsets, x), strays, period))
            for family, term in terms(drivers[-1], x, np.interp(offsets, at, lattice.clock)):
                columns.append(as_read(np.interp(at[cells], offsets, term)))
                labels.append((len(drivers) - 1, family))
    if not drivers:
        return profile, 1.0
    readings = profile.unwarped(as_read(lattice.guess[cells]))
    scales = [profile]
    if profile.warp is not None:
        # Undoing a narrow logarithm magnifies the regression's errors more than its trials show.
        floor, width = profile.warp
        width = float(np.copysign(max(abs(width), 0.3 * readings.std()), width))
        scales = [profile._replace(warp=Warp(floor, k * width)) for k in (1, 3, 30)]
    design = np.stack([*columns, *(scale.warped(readings) for scale in scales)], 1)
    design = _less_waves(design, as_read(lattice.clock[cells]), profile)
    starts_of_gaps, ends = sheet.gaps(place)
    lengths = np.append((ends - starts_of_gaps) / step, 24)
    stretch = min(lengths @ lengths / lengths.sum(), np.ptp(cells) / (5 * _FOLDS))
    families = np.unique([f"{k} {family}" for k, family in labels], return_inverse=True)[1]
    rows, owners = as_read(cells.astype(float)), np.array([k for k, _ in labels])
    regression = Regression(rows, design, families, readings, scales, max(stretch, 3))
    setting, final, worths = _select(regression, owners)
    kept = []
    for k, worth in worths.items():
        weights = final.weights[owners == k]
        baseline = weights @ [column.mean() for column in itertools.compress(columns, owners == k)]
        kept.append(drivers[k]._replace(weights=weights, baseline=float(baseline), worth=worth))
    return (
        (scales[setting.warp]._replace(drivers=tuple(kept)), final.optimism)
        if kept
        else (profile, 1.0)
    )


def _less_waves(design: np.ndarray, clock: np.ndarray, profile: Profile) -> np.ndarray:
    """Each column less its mean and its mean day or week, which are the profile's to explain."""
    largest, design = np.abs(design).max(0), design - design.mean(0)
    for period, origin, knots in profile.waves:
        if period != YEAR and len(design) >= 5 * len(knots):
            slots = np.round((clock - origin) * (len(knots) / period)).astype(int) % len(knots)
            counts = np.maximum(np.bincount(slots), 1)
            design -= np.stack([np.bincount(slots, x) / counts for x in design.T], 1)[slots]
    return design * (design.std(0) > 1e-9 * largest)


def _select(regression: Regression, owners: np.ndarray) -> tuple[Setting, Trial, dict[int, float]]:
    """Forward selection. Gives the setting, the fit, and the worth of each input that is kept."""

    def terms_of(inputs: Sequence[int]) -> np.ndarray:
        return np.flatnonzero(np.isin(owners, inputs))

    setting, kept = Setting(0, _POLES[1], _TEMPERS[0]), []
    alone = {int(k): regression.best(terms_of([k]), setting) for k in np.unique(owners)}
    order = sorted(alone, key=lambda k: alone[k][1].error)
    setting, best = alone[order[0]][0], regression.best(terms_of([]), setting)[1]
    for k in order:
        trial = regression.trial(terms_of([*kept, k]), setting)
        if trial.beats(best):
            kept, best = [*kept, k], trial
    if len(kept) > 1:
        setting, best = regression.best(terms_of(kept), setting)
    without = {k: regression.trial(terms_of([j for j in kept if j != k]), setting) for k in kept}
    return setting, best, {k: max(without[k].error / best.error, 1.0) for k in sorted(kept)}
