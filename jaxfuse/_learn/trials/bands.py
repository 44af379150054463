"""Bands that hold as often as they say on the user's own record.

Real errors are not Gaussian, and are larger where a record is restless or high. So the model's
standard deviation is multiplied by powers of three such *clues*, and then by a measured quantile.
"""

from statistics import NormalDist
from typing import NamedTuple

import numpy as np

from jaxfuse._base.pickles import storable
from jaxfuse._learn.model.residuals import Mesh, Track
from jaxfuse._learn.output.restore import read_residuals

LEVELS = np.array([0.5, 0.68, 0.8, 0.9, 0.95, 0.99])  # The quantiles are measured at these.
_NEAR, _FAR = 8, 64  # The readings on each side of a gap that tell how restless the record is.
_POWERS = np.linspace(0, 1, 9)
_PRIOR_STRETCHES = 5  # The model's own Gaussian quantiles count for this many hidden stretches.


def normal_quantile(level: float) -> float:
    return NormalDist().inv_cdf((1 + level) / 2)


_NORMAL = np.array([normal_quantile(level) for level in LEVELS])


@storable
class Calibration(NamedTuple):
    """What the hidden stretches taught about one column."""

    shares: tuple[float, ...] = (0.0, 0.0)  # Of the straight line, and of that about the profile.
    roughness: float = 1.0  # The usual squared change of the residual from reading to reading.
    powers: tuple[float, ...] = (0.0, 0.0, 0.0)
    quantiles: tuple[float, ...] = tuple(_NORMAL.tolist())

    def quantile(self, level: float) -> float:
        """How many adjusted standard deviations hold the share `level` of the errors."""
        normal = normal_quantile(level)
        if normal > _NORMAL[-1]:
            return self.quantiles[-1] * normal / _NORMAL[-1]
        return float(np.interp(normal, [0, *_NORMAL], [0, *self.quantiles]))

    def std_factor(self) -> float:
        """A standard deviation is the 95% band over 1.96, so it too holds as often as it says."""
        return self.quantile(0.95) / 1.96

    def widening(self, clues: np.ndarray) -> np.ndarray:
        return np.exp(clues @ np.array(self.powers))


def usual_roughness(track: Track, mesh: Mesh) -> float:
    changes = np.diff(read_residuals(track, mesh)[1])
    return float(np.mean(changes**2)) if changes.any() else 1.0


def clues_for(
    track: Track, mesh: Mesh, course: np.ndarray, roughness: float, floor: float, usual: float
) -> np.ndarray:
    """`(rows, 3)`: the logarithms of the restlessness near and far, and of the height.

    The height is that of the course above `floor`, over that of `usual`.
    """
    rows, residuals = read_residuals(track, mesh)
    running = np.append(0, np.cumsum(np.diff(residuals) ** 2 / roughness))
    place, clues = np.searchsorted(rows, np.arange(len(course))) - 1, []
    for reach in (_NEAR, _FAR):
        start, stop = ((place + k).clip(0, len(running) - 1) for k in (-reach, reach + 1))
        # A table with few readings is taken to be as restless as usual.
        lacking = np.maximum(_NEAR - (stop - start), 0)
        mean = (running[stop] - running[start] + lacking) / (stop - start + lacking)
        clues.append(np.log(np.maximum(mean, 0) + 0.01) / 2)
    height = np.ones(len(course))
    if usual > floor > -np.inf:
        rate = course if track.kind == "sample" else course / mesh.lengths
        if track.kind == "total":
            span = track.spans.of_steps(len(rate)) + 1
            means = np.bincount(span, rate) / np.maximum(np.bincount(span), 1)
            rate = np.where(span > 0, means[span], usual)
        height = np.maximum(rate - floor, 0) / (usual - floor) + 0.02
    return np.stack([*clues, np.log(height)], 1)


def calibrate(
    calibration: Calibration, sizes: np.ndarray, clues: np.ndarray, stretches: float
) -> Calibration:
    """Fit the powers and the quantiles to errors that are `sizes` model standard deviations."""
    logs, powers = np.log(np.maximum(sizes, 1e-6)), np.zeros(clues.shape[1])

    top = int(0.9 * (len(logs) - 1))

    def losses(trials: np.ndarray) -> np.ndarray:
        """Those of the regression of a high quantile, with a penalty on large powers."""
        misses = np.partition(logs - trials @ clues.T, top)
        pinball = misses[:, top:].mean(1) - misses.mean(1)
        return pinball * (1 + (trials**2).sum(1) / stretches)

    for _ in range(3 if stretches >= 4 * _PRIOR_STRETCHES else 0):
        before = powers
        for clue in np.eye(len(powers), dtype=bool):
            trials = np.where(clue, _POWERS[:, None], powers)
            powers = trials[np.argmin(losses(trials))]
        if (powers == before).all():
            break
    measured = np.quantile(np.exp(logs - clues @ powers), LEVELS)
    trust = stretches / (stretches + _PRIOR_STRETCHES)
    # Few stretches seldom include a bad one, so they may widen a band more readily than narrow it.
    quantiles = np.maximum(measured, trust * measured + (1 - trust) * _NORMAL)
    return calibration._replace(powers=tuple(powers.tolist()), quantiles=tuple(quantiles.tolist()))
