"""Climb the log-likelihood from a start: BFGS, in coordinates that make the curvature near one.

Changing the coordinates of the state changes no prediction, so the steps go only across those
changes. The line search is a plain backtracking one, since SciPy's cannot step back from a plant
that is unstable, where there is no value.
"""

from typing import NamedTuple

import numpy as np
from scipy import linalg

from jaxfuse._identify.surface import Spot, Surface

# Added to the curvature. In the record's own units, no entry should move by much more than one.
DAMPING = 1.0
ROUGHLY, CLOSELY = 0.02, 1e-4  # The log-likelihood still to be gained when a climb stops.
DEPENDENT = 1e-9  # Changes of coordinates count as dependent below this relative singular value.
SHORTEST_ROUND, LONGEST_ROUND, MOST_ROUNDS = 10, 80, 25  # The first two count steps.
STEEP = 0.05  # A round that gains this much for each reading is still far from the top.
ARMIJO = 1e-4  # The share of its promised gain that a step must deliver.
SHORTENINGS = 20  # Of one step, before the search gives up.
DIFFERENCE = 1e-4  # The step of the Hessian's differences, in standard errors.
SADDLE = -1e-2  # Curvature below this, where one is expected, shows that a point is no maximum.
POLISHES = 5  # The most Hessians that are computed.
POLISH_STEPS = 200  # After each.


class Summit(NamedTuple):
    point: Spot
    converged: bool
    # Changes of the plant's matrix whose outer products sum to the inverse of the curvature.
    deviations: np.ndarray


def _directions(surface: Surface, point: Spot, free: np.ndarray) -> np.ndarray:
    """Changes of the matrix, flattened, along each of which the curvature is about one."""
    plant, flat = point.plant, free.ravel()
    turns = plant.turns()
    basis = linalg.null_space(turns[~turns[:, ~free].any(1)][:, free], DEPENDENT)
    information = basis.T @ surface.information(plant)[np.ix_(flat, flat)] @ basis
    curvatures, axes = np.linalg.eigh(information)
    directions = np.zeros((len(curvatures), flat.size))
    directions[:, flat] = (basis @ axes / np.sqrt(np.abs(curvatures) + DAMPING)).T
    return directions


def _moved(surface: Surface, point: Spot, change: np.ndarray) -> Spot:
    matrix = point.plant.matrix
    return surface.at(point.plant._replace(matrix=matrix + change.reshape(matrix.shape)))


def _bfgs(
    surface: Surface, point: Spot, directions: np.ndarray, steps: int, tolerance: float
) -> Spot:
    inverse, slope = np.eye(len(directions)), directions @ point.slope.ravel()
    length = 1.0
    for _ in range(steps):
        step = inverse @ slope
        if (promise := slope @ step) / 2 < tolerance:
            break
        length = min(1.0, 4 * length)
        for _ in range(SHORTENINGS):
            trial = _moved(surface, point, length * step @ directions)
            if (gain := trial.value - point.value) >= ARMIJO * length * promise:
                break
            # Go to the top of the parabola through both values, within bounds.
            length *= np.clip(length * promise / (2 * (length * promise - gain)), 0.2, 0.5)
        else:
            break
        point, step = trial, length * step
        fall = slope - (slope := directions @ point.slope.ravel())
        if (bend := step @ fall) > 0:
            pulled = inverse @ fall
            inverse += (bend + fall @ pulled) / bend**2 * np.outer(step, step)
            inverse -= (np.outer(pulled, step) + np.outer(step, pulled)) / bend
    return point


def climb(surface: Surface, point: Spot, free: np.ndarray) -> Spot:
    """Climb roughly to the top, moving the entries that are `free`.

    Far from the top the curvature changes quickly, so it is worked out again after a few steps.
    Nearer, each round is longer, so that BFGS can learn what the approximation misses.
    """
    steps = SHORTEST_ROUND
    for _ in range(MOST_ROUNDS if np.isfinite(point.value) else 0):
        before = point.value
        point = _bfgs(surface, point, _directions(surface, point, free), steps, ROUGHLY)
        gain = point.value - before
        steps *= 1 if gain > STEEP * surface.counts.sum() else 2
        if gain < 10 * ROUGHLY or steps > LONGEST_ROUND:
            break
    return point


def polish(surface: Surface, point: Spot, free: np.ndarray) -> Summit:
    """Finish a climb with the true Hessian, which also shows whether this is a maximum."""
    done = 0
    while True:
        directions = _directions(surface, point, free)
        near = [_moved(surface, point, DIFFERENCE * change) for change in directions]
        falls = np.array([(point.slope - other.slope).ravel() for other in near]) / DIFFERENCE
        hessian = (falls + DAMPING * directions) @ directions.T
        curvatures, axes = np.linalg.eigh((hessian + hessian.T) / 2)
        directions = (axes / np.sqrt(np.abs(curvatures))).T @ directions
        slope = directions @ point.slope.ravel()
        inside = all(np.isfinite(other.value) for other in near)
        converged = bool(inside and slope @ slope / 2 < 10 * CLOSELY and curvatures[0] > SADDLE)
        summit = Summit(point, converged, directions.reshape(-1, *free.shape))
        if converged or (done := done + 1) == POLISHES:
            return summit
        if curvatures[0] <= SADDLE:
            sides = [_moved(surface, point, size * directions[0]) for size in (1, -1, 0.1, -0.1)]
            point = max([point, *sides], key=lambda side: side.value)
        point = _bfgs(surface, point, directions, POLISH_STEPS, CLOSELY / 10)
        if point is summit.point:
            return summit
