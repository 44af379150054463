"""Maximise the log-likelihood from a start: BFGS, in the metric of Fisher's information.

Changing the coordinates of the state changes no prediction, so the steps go only across those
changes.
"""

from typing import NamedTuple, TypeAlias

import numpy as np
from jaxtyping import Bool, Float
from scipy import linalg

from jaxfuse._fit.search.backend import HOST
from jaxfuse._fit.search.bfgs import BFGS, Limits
from jaxfuse._fit.search.state import Point
from jaxfuse._identify.surface import Candidate, Surface

Mask: TypeAlias = Bool[np.ndarray, "equations columns"]  # Of the entries of a plant's matrix.
Directions: TypeAlias = Float[np.ndarray, "axes entries"]  # Changes of that matrix, flattened.
# Changes of it whose outer products sum to the covariance of its estimate.
Deviations: TypeAlias = Float[np.ndarray, "axes equations columns"]

# Added to the curvature. In the record's own units, no entry should move by much more than one.
DAMPING = 1.0
ROUGHLY, CLOSELY = 0.02, 1e-4  # The log-likelihood still to be gained when a climb stops.
DEPENDENT = 1e-9  # Changes of coordinates count as dependent below this relative singular value.
SHORTEST_ROUND, LONGEST_ROUND, MOST_ROUNDS = 10, 80, 25  # The first two count steps.
STEEP = 0.05  # A round that gains this much for each reading is still far from the top.
DIFFERENCE = 1e-4  # The step of the Hessian's differences, in standard errors.
SADDLE = -1e-2  # Curvature below this, where one is expected, shows that a point is no maximum.
POLISHES = 5  # The most Hessians that are computed.
POLISH_STEPS = 200  # After each.


class Maximum(NamedTuple):
    point: Candidate
    converged: bool
    deviations: Deviations


def _directions(surface: Surface, point: Candidate, free: Mask) -> Directions:
    """Directions along each of which the curvature is about one."""
    plant, flat = point.plant, free.ravel()
    turns = plant.turns()
    basis = linalg.null_space(turns[~turns[:, ~free].any(1)][:, free], DEPENDENT)
    information = basis.T @ surface.information(plant)[np.ix_(flat, flat)] @ basis
    curvatures, axes = np.linalg.eigh(information)
    directions = np.zeros((len(curvatures), flat.size))
    directions[:, flat] = (basis @ axes / np.sqrt(np.abs(curvatures) + DAMPING)).T
    return directions


def _moved(surface: Surface, point: Candidate, change: Float[np.ndarray, " entries"]) -> Candidate:
    matrix = point.plant.matrix
    return surface.at(point.plant._replace(matrix=matrix + change.reshape(matrix.shape)))


def _ascend(
    surface: Surface, start: Candidate, directions: Directions, steps: int, tolerance: float
) -> Candidate:
    """BFGS along these directions, until a step expects to gain less than the tolerance."""

    def as_loss(point: Candidate) -> Point:
        return Point(point.plant.matrix.ravel(), -np.asarray(point.value), -point.slope.ravel())

    if np.sum((directions @ start.slope.ravel()) ** 2) / 2 < tolerance:
        return start
    bfgs, best = BFGS(HOST, np.zeros(start.slope.size, bool)), start
    run = bfgs.begin(as_loss(start), directions.T)
    with np.errstate(all="ignore"):
        while not run.over:
            trial = _moved(surface, best, np.asarray(run.move) @ directions)
            run = bfgs.advance(run, as_loss(trial), Limits(0.0, tolerance, steps))
            best = best if run.backtracks else trial
    return best


def climb(surface: Surface, point: Candidate, free: Mask) -> Candidate:
    """Climb roughly to the top, moving the entries that are `free`.

    Far from the top the curvature changes quickly, so it is worked out again after a few steps.
    Nearer, each round is longer, so that BFGS can learn what the approximation misses.
    """
    steps = SHORTEST_ROUND
    for _ in range(MOST_ROUNDS if np.isfinite(point.value) else 0):
        before = point.value
        point = _ascend(surface, point, _directions(surface, point, free), steps, ROUGHLY)
        gain = point.value - before
        steps *= 1 if gain > STEEP * surface.counts.sum() else 2
        if gain < 10 * ROUGHLY or steps > LONGEST_ROUND:
            break
    return point


def polish(surface: Surface, point: Candidate, free: Mask) -> Maximum:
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
        maximum = Maximum(point, converged, directions.reshape(-1, *free.shape))
        if converged or (done := done + 1) == POLISHES:
            return maximum
        if curvatures[0] <= SADDLE:
            sides = [_moved(surface, point, size * directions[0]) for size in (1, -1, 0.1, -0.1)]
            point = max([point, *sides], key=lambda side: side.value)
        point = _ascend(surface, point, directions, POLISH_STEPS, CLOSELY / 10)
        if point is maximum.point:
            return maximum
