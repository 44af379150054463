"""Bands that hold as often as they say on the user's own record.

The model's standard deviation is multiplied by powers of the clues, then by a measured quantile.
"""

import numpy as np

from jaxfuse._learn.model.calibration import LEVELS, Calibration, normal_quantile

_POWERS = np.linspace(0, 1, 9)
_CAUTION = 1.0
_PRIOR_STRETCHES = 5  # The model's own Gaussian quantiles count for this many hidden stretches.


def calibrate(
    calibration: Calibration,
    sizes: np.ndarray,
    clues: np.ndarray,
    runs: np.ndarray,
    stretches: float,
) -> Calibration:
    """Fit the powers and the quantiles to errors that are `sizes` model standard deviations.

    `runs` numbers some parts of the record that are long enough to be taken as independent.
    """
    logs, powers = np.log(np.maximum(sizes, 1e-6)), np.zeros(clues.shape[1])

    top = int(0.9 * (len(logs) - 1))

    def losses(trials: np.ndarray) -> np.ndarray:
        """Those of the regression of a high quantile, with a penalty on large powers."""
        misses = np.partition(logs - trials @ clues.T, top)
        pinball = misses[:, top:].mean(1) - misses.mean(1)
        return pinball * (1 + 3 * (trials**2).sum(1) / stretches)

    for _ in range(2 if stretches >= 4 * _PRIOR_STRETCHES else 0):
        before = powers
        for clue in np.eye(len(powers), dtype=bool):
            trials = np.where(clue, _POWERS[:, None], powers)
            powers = trials[np.argmin(losses(trials))]
        if (powers == before).all():
            break
    # Where the worst errors come in a few events, the next event is apt to be worse than those.
    # So each level is raised by its own standard error, which is then large.
    sizes = np.exp(logs - clues @ powers)
    beyond = np.where(sizes > np.quantile(sizes, LEVELS)[:, None], 1.0, 0.0) - (1 - LEVELS)[:, None]
    doubts = np.array([np.linalg.norm(np.bincount(runs, x)) for x in beyond]) / len(sizes)
    levels = np.minimum(LEVELS + _CAUTION * doubts, (4 + LEVELS) / 5)
    measured = np.maximum.accumulate(np.quantile(sizes, levels))
    trust = stretches / (stretches + _PRIOR_STRETCHES)
    # Few stretches seldom include a bad one, so they may widen a band more readily than narrow it.
    quantiles = np.maximum(
        measured, trust * measured + (1 - trust) * np.array(list(map(normal_quantile, LEVELS)))
    )
    return calibration._replace(powers=tuple(powers.tolist()), quantiles=tuple(quantiles.tolist()))
