"""A fill from all the related columns at once, whatever their clusters.

Each column's residual is regressed on the others', at the same step and at the one on each side.
Where those have gaps they are taken as filled, so the regressions are run in turn a few times.
"""

from collections.abc import Sequence

import numpy as np

from jaxfuse._learn.model.regression import FEWEST_READINGS
from jaxfuse._learn.model.residuals import Mesh
from jaxfuse._learn.model.response import around, bridge

LAGS = (-1, 0, 1)
_MOST_NEIGHBOURS, _SWEEPS = 32, 3
_POLE, _SLOW = 0.45, 20  # What the regression leaves is an AR(1) about its mean over so many steps.
_RIDGE = 2.0  # The penalty, over the number of weights for each reading.


def _lagged(mesh: Mesh, x: np.ndarray) -> np.ndarray:
    """`(lags * columns, rows)`."""
    return np.array([np.interp(mesh.times - lag, mesh.times, own) for lag in LAGS for own in x])


def fit_network(mesh: Mesh, x: np.ndarray, read: np.ndarray) -> np.ndarray:
    """`(columns, lags * columns)`: the weights, from complete residuals `(columns, rows)`."""
    lagged, m = _lagged(mesh, x), len(x)
    white, weights = lagged[:, 1:] - _POLE * lagged[:, :-1], np.zeros((m, len(lagged)))
    now = white[LAGS.index(0) * m :][:m]
    alike = np.abs(now @ now.T) / (np.linalg.norm(now, axis=1) + 1e-300)
    for j, rows in enumerate(read[:, 1:] & read[:, :-1]):
        if (count := rows.sum()) < FEWEST_READINGS:
            continue
        nearest = [k for k in np.argsort(-alike[j]) if k != j][: min(_MOST_NEIGHBOURS, count // 16)]
        used = (m * np.arange(len(LAGS))[:, None] + nearest).ravel()
        design = np.vstack([white[used], now[j]])[:, rows]
        sizes = np.linalg.norm(design, axis=1) + 1e-300
        gram = design @ design.T / sizes / sizes[:, None]
        penalty = _RIDGE * len(used) / count * np.eye(len(used))
        solved = np.linalg.solve(gram[:-1, :-1] + penalty, gram[:-1, -1])
        weights[j, used] = solved / sizes[:-1] * sizes[-1]
    return weights


def network_residuals(
    mesh: Mesh, x: np.ndarray, read: np.ndarray, weights: Sequence[Sequence[float]]
) -> np.ndarray:
    """Better residuals in the gaps. They stay as they are where the neighbours are missing too."""
    B = np.array([own if len(own) else np.zeros(len(LAGS) * len(x)) for own in weights])
    pull = np.square(B).reshape(len(x), len(LAGS), -1).sum(1)
    present = pull @ read[:, mesh.places] / (pull.sum(1, keepdims=True) + 1e-300)
    trust = np.array([np.interp(mesh.times, mesh.times[mesh.places], own) for own in present])
    trust, start = (4 * trust).clip(0, 1), x
    for _ in range(_SWEEPS):
        left = x - B @ _lagged(mesh, x)
        left -= around(left * read, _SLOW) / (around(read * 1.0, _SLOW) + 0.1)
        for own, seen in zip(left, read, strict=True):
            own -= bridge(mesh.times, mesh.times[seen], own[seen], _POLE)[0]
        x = x - 0.75 * left
    return start + trust * (x - start)
