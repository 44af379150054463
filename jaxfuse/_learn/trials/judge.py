"""From the errors in hidden stretches to a column's mixture of fills, its band and its score."""

import functools
from typing import NamedTuple

import numpy as np

from jaxfuse._learn.model.calibration import Calibration, normal_quantile
from jaxfuse._learn.model.lesson import Habit, Scorecard
from jaxfuse._learn.trials.bands import calibrate

_FOLDS = 5  # The band of each fifth of the record is judged with the other four's calibration.
_RUNS = 30  # The record is dealt to the folds in so many runs, so that each has every season.
_FEWEST_AT_REST, _FEW_EVENTS = 20, 6


class Hindsight(NamedTuple):
    """One column's hidden readings. A leading axis runs over `Inferred.candidates`."""

    rows: np.ndarray
    opens: np.ndarray  # Whether each is the first of its stretch.
    truth: np.ndarray
    filled: np.ndarray
    spread: np.ndarray
    clues: np.ndarray  # (4, readings)
    resting: np.ndarray
    misses: np.ndarray  # Errors of the readings or, for a total, of its rises.


def judged(habit: Habit, trials: list[Hindsight], optimism: float) -> Habit:
    """The habit with its calibration and score. Real errors are `optimism` times the trials'."""
    start = Calibration(roughness=habit.calibration.roughness)
    if not trials:
        return habit._replace(calibration=start)
    rows, opens, truth, filled, spread, clues, resting, misses = (
        np.concatenate(part, -1) for part in zip(*trials, strict=True)
    )
    # Trials overlap, and a reading that was hidden twice is no new evidence.
    stretches = opens.sum() * len(np.unique(rows)) / len(rows)
    # Where a few floods make nearly all the error, they are all the evidence that there is.
    shares = np.bincount(rows * 50 // (rows.max() + 1), (filled[0] - truth) ** 2) + 1e-300
    events = min(stretches, 1 / np.sum((shares / shares.sum()) ** 2))
    weights = _blend([trial.misses for trial in trials], events)
    if (
        habit.profile.warp
        and not habit.profile.drivers
        and events < _FEW_EVENTS
        and _cap_helps(opens, misses)
    ):
        # The model lifts every long gap towards a mean that the floods set, and they seldom come.
        start, weights = start._replace(capped=True), _mixtures()[0]
        filled[0], misses[0] = (np.minimum(x[0], x[2]) for x in (filled, misses))
    start, warped = start._replace(shares=tuple(weights[1:].tolist())), habit.profile.warped
    errors = optimism * np.abs(warped(weights @ filled) - warped(truth))
    held, awake = np.zeros(len(rows), bool), np.ones(len(rows), bool)
    if _FEWEST_AT_REST <= resting.sum() <= len(rows) - _FEWEST_AT_REST:
        edge = max(
            float(np.quantile(errors[resting], 0.96)), habit.rounding / 2 * errors[resting].any()
        )
        start, awake = start._replace(rest_std=edge / normal_quantile(0.95)), ~resting
        held = resting & (errors <= edge)
    sizes, runs = errors / np.maximum(spread, 1e-300), rows * _RUNS // (rows.max() + 1)

    def calibrated(seen: np.ndarray) -> Calibration:
        if not seen.any():
            return start
        return calibrate(start, sizes[seen], clues.T[seen], runs[seen], stretches * seen.mean())

    for fold in range(_FOLDS):
        own = awake & (runs % _FOLDS == fold)
        others = calibrated(awake & ~own)
        held[own] = sizes[own] <= others.quantile(0.95) * others.widening(clues.T[own])
    error, line_error = (float(np.sqrt(np.mean(x**2))) for x in (weights @ misses, misses[1]))
    score = Scorecard(int(opens.sum()), len(rows), error, line_error, float(held.mean()))
    return habit._replace(calibration=calibrated(awake), score=score)


def _cap_helps(opens: np.ndarray, misses: np.ndarray) -> bool:
    """Whether the usual stretch of a sample is filled better under the line about the profile."""
    stretch = opens.cumsum() - 1
    capped, own = (
        np.bincount(stretch, x**2) for x in (np.minimum(misses[0], misses[2]), misses[0])
    )
    return bool(np.bincount(stretch) @ np.log((capped + 1e-300) / (own + 1e-300)) < 0)


@functools.cache
def _mixtures() -> np.ndarray:
    """Every way to share ten tenths among the five candidates."""
    return np.array([(10 - sum(k), *k) for k in np.ndindex(11, 11, 11, 11) if sum(k) <= 10]) / 10


def _blend(misses: list[np.ndarray], events: float) -> np.ndarray:
    """The weights of the candidates with the least error, leaning towards the model.

    The error is the geometric mean over trials, so that one wild stretch cannot settle it. A
    straight line must gain 3%, and much more if the evidence rests on few `events`.
    """
    tenths, size = _mixtures(), max(max(np.abs(x).max() for x in misses), 1e-300)
    products = [(x / size) @ (x / size).T / x.shape[1] for x in misses]
    squares = np.array([np.sum(tenths @ product * tenths, 1) for product in products]).clip(0)
    # Lines are exact in a trial where nothing happened, and one zero would settle such a mean.
    eventful = squares.min(1) > 1e-12
    errors = np.exp(np.log((squares[eventful] if eventful.any() else squares) + 1e-12).mean(0))
    lines, others = tenths[:, 1:3].sum(1), tenths[:, 3:].sum(1)
    handicap = lines * (0.03 + (2.5 / events) ** 2) + others * (0.01 + 1 / events**2)
    return tenths[np.argmin(errors * (1 + handicap))]
