"""Where the search starts: subspace estimates on grids of several steps.

A plant that is sampled much faster than it moves shows little within an autoregression's lags, so
coarser grids are tried too. The likelihood of the record itself then judges them all.
"""

import itertools
import math

import numpy as np
from jaxtyping import Bool, Float
from scipy import linalg, ndimage

from jaxfuse._identify.even import Cells, cells_of
from jaxfuse._identify.plant import Plant
from jaxfuse._identify.scaled import Runs
from jaxfuse._identify.subspace import Realisation, Subspace, with_gaps_drawn

LAGS = 16  # Of the autoregression, unless the order needs more or the record allows fewer.
ROWS_EACH = 4  # The rows wanted for each weight of the autoregression.
COARSER = 4  # Each grid's step over that of the one before.
FEWEST_CELLS = 40  # A grid with fewer is not tried, unless it is the finest.
LARGEST_POLE, SMALLEST_POLE = 0.999, 0.05  # Bounds for a stable start, and for its logarithm.
TRENDS = 20  # A trend is a running mean over this many parts of a run.
LEAST_SPREAD = 0.1  # Of the first state along any direction, where inputs drive the plant.


class Starts:
    """The subspace estimates of one record, for orders up to `highest`."""

    def __init__(self, runs: Runs, highest: int, stable: bool) -> None:
        self.runs, self.stable = runs, stable
        self.subspaces: list[Subspace] = []
        self._grids: list[tuple[Cells, int]] = []
        for power in itertools.count():
            cells = cells_of(runs, float(COARSER**power))
            if power and (len(cells.age) < FEWEST_CELLS or cells.age.max() < 2):
                break
            if lags := _lags_for(cells, highest):
                cells = with_gaps_drawn(cells, lags)
                self._grids.append((cells, lags))
                horizons = {lags} if self.subspaces else {lags, -(-lags // 2), -(-lags // 4)}
                self.subspaces += [Subspace(cells, horizon) for horizon in sorted(horizons)]

    @property
    def highest(self) -> int:
        return max((subspace.highest for subspace in self.subspaces), default=0)

    def plants(self, order: int, detrended: bool = False) -> list[Plant]:
        """The `detrended` estimates spend no state on a drift."""
        subspaces = self.subspaces
        if detrended:
            subspaces = [Subspace(_without_trend(cells), lags) for cells, lags in self._grids[:2]]
        able = [subspace for subspace in subspaces if subspace.highest >= order]
        return [self._plant(subspace.realise(order), subspace.step) for subspace in able]

    def _plant(self, found: Realisation, step: float) -> Plant:
        runs, n = self.runs, len(found.A)
        own = runs.is_kind("sample") & runs.continuous
        if self.stable:
            A = _with_poles(found.A, 0, LARGEST_POLE)
            # The state's offset goes over to the outputs. Beside a slow pole it is mostly error.
            level = np.linalg.solve(np.eye(n) - A, found.G[:, 0]).clip(-1, 1)
            feed = np.c_[found.feed[:, 0] + found.C @ level, found.feed[:, 1:]]
            found = found._replace(A=A, G=np.c_[np.zeros(n), found.G[:, 1:]], feed=feed)
        if runs.continuous or step > 1:
            found = _in_continuous_time(found, step, ~runs.is_kind("sample") | (step > 1))
            if not runs.continuous:
                A, hold, _ = _integrals(found.A, 1)
                found = found._replace(A=A, G=hold @ found.G, B=hold @ found.B)
        A, G, B, C, feed, D = found
        gains = np.block([[A, G], [C, feed]])
        matrix = np.pad(gains, [(0, 0), (0, len(own) + own.sum())])
        plant = Plant(matrix, np.eye(n), own, runs.continuous, self.stable).with_noises(B, D)
        if not self.stable:
            return plant
        # The state has covariance I, and what the noise does not explain is left for the inputs.
        shares, axes = np.linalg.eigh(plant.settled(B @ B.T))
        return plant._replace(spread=axes * np.maximum(1 - shares, LEAST_SPREAD) @ axes.T)


def _without_trend(cells: Cells) -> Cells:
    """The same filter on the outputs and on the inputs leaves the plant between them as it is."""
    width = max((cells.age.max() + 1) // TRENDS, LAGS)
    outputs, inputs = (x - ndimage.uniform_filter1d(x, width, 0) for x in cells[:2])
    return cells._replace(outputs=outputs, inputs=inputs)


def _lags_for(cells: Cells, order: int) -> int:
    """The most lags worth having that the cells can support, or zero if they support none."""
    m, k = cells.outputs.shape[1], cells.inputs.shape[1]
    needed, seen = math.ceil(order / m), np.isfinite(cells.outputs)
    if seen.sum(0).min() < 2:
        return 0
    for lags in range(max(LAGS, needed + 2), 0, -1):
        rows = seen[cells.age >= lags].sum() / m
        each = ROWS_EACH if lags > needed else ROWS_EACH / 3
        if rows >= each * (lags * (m + k) + k + 1) and 2 * lags <= cells.age.max():
            return lags
    return 0


def _with_poles(A: Float[np.ndarray, "n n"], least: float, most: float) -> Float[np.ndarray, "n n"]:
    """A with the sizes of its poles clipped. With a `least`, no pole stays on the negative axis."""
    poles, modes = np.linalg.eig(A)
    angles = np.where((np.imag(poles) == 0) & (least > 0), 0, np.angle(poles))
    moved = np.clip(np.abs(poles), least, most) * np.exp(1j * angles)
    return A if np.allclose(moved, poles) else (modes * moved @ np.linalg.pinv(modes)).real


def _integrals(A: Float[np.ndarray, "n n"], step: float) -> list[Float[np.ndarray, "n n"]]:
    """exp(A t) at the step, its integral up to there, and the integral of that."""
    n = len(A)
    chain = np.pad(A, (0, 2 * n)) + np.eye(3 * n, k=n)
    return np.split(linalg.expm(step * chain)[:n], 3, 1)


def _in_continuous_time(
    found: Realisation, step: float, averaged: Bool[np.ndarray, " m"]
) -> Realisation:
    """Undo a zero-order hold. The channels that are `averaged` were means over each step."""
    poles, modes = np.linalg.eig(_with_poles(found.A, SMALLEST_POLE, np.inf))
    A = (modes * np.log(poles + 0j) @ np.linalg.pinv(modes)).real / step
    _, once, twice = _integrals(A, step)
    inverse = np.linalg.inv(once)
    G = inverse @ found.G
    C = np.where(averaged[:, None], step * found.C @ inverse, found.C)
    feed = found.feed - averaged[:, None] * (C @ twice @ G) / step
    return Realisation(A, G, inverse @ found.B * np.sqrt(step), C, feed, found.D * np.sqrt(step))
