"""A subspace estimate from an even record with gaps.

A long autoregression predicts the outputs from the past. The leading directions of its predictions
are the state, and regression on that state gives the matrices: the method known as PBSID.

Interpolating the gaps would make the record look smoother than it is. So they are drawn from their
posterior under the autoregression, which is then fitted again: a stochastic EM.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int
from scipy import linalg, sparse

from jaxfuse._identify.even import Cells

ROUNDS = 20  # Of drawing the gaps and fitting again.
RIDGE = 1e-9  # For each row. It keeps regressions solvable when inputs are smooth or noise is nil.
VAGUE = 1e-3  # The precision of a prior on each gap, which stops an unstable draw from growing.


class Realisation(NamedTuple):
    """x' = A x + G (1, u) + B w and y = C x + feed (1, u) + D w, where x has covariance I."""

    A: Float[np.ndarray, "n n"]
    G: Float[np.ndarray, "n 1+k"]
    B: Float[np.ndarray, "n m"]
    C: Float[np.ndarray, "m n"]
    feed: Float[np.ndarray, "m 1+k"]
    D: Float[np.ndarray, "m m"]


class Autoregression(NamedTuple):
    """The outputs of the `rows` that have a whole past, regressed on it and on their inputs."""

    rows: Int[np.ndarray, " rows"]
    past: Float[
        np.ndarray, "rows lags*(m+k)"
    ]  # (y, u) one row back, then two rows back, and so on.
    present: Float[np.ndarray, "rows 1+k"]  # (1, u)
    weights: Float[np.ndarray, "m lags m+k"]  # Of the past.
    residuals: Float[np.ndarray, "rows m"]
    whitener: Float[np.ndarray, "m m"]


def _regress(
    regressors: Float[np.ndarray, "rows a"], targets: Float[np.ndarray, "rows b"]
) -> Float[np.ndarray, "b a"]:
    gram = regressors.T @ regressors + RIDGE * len(regressors) * np.eye(regressors.shape[1])
    return np.linalg.solve(gram, regressors.T @ targets).T


def _root_of_spread(
    residuals: Float[np.ndarray, "rows m"], fitted: int
) -> Float[np.ndarray, "m m"]:
    cov = residuals.T @ residuals / max(len(residuals) - fitted, 1)
    return np.linalg.cholesky(cov + RIDGE * np.eye(len(cov)))


def _autoregression(cells: Cells, lags: int) -> Autoregression:
    rows, both = np.flatnonzero(cells.age >= lags), np.c_[cells.outputs, cells.inputs]
    past = both[rows[:, None] - np.arange(1, lags + 1)].reshape(len(rows), -1)
    present = np.c_[np.ones(len(rows)), cells.inputs[rows]]
    regressors = np.c_[past, present]
    weights = _regress(regressors, cells.outputs[rows])
    residuals = cells.outputs[rows] - regressors @ weights.T
    whitener = np.linalg.inv(_root_of_spread(residuals, regressors.shape[1]))
    of_past = weights[:, : past.shape[1]].reshape(len(weights), lags, -1)
    return Autoregression(rows, past, present, of_past, residuals, whitener)


def with_gaps_drawn(cells: Cells, lags: int) -> Cells:
    gaps, places = np.isnan(cells.outputs), np.arange(len(cells.outputs))
    columns = zip(cells.outputs.T, ~gaps.T, strict=True)
    filled = np.transpose([np.interp(places, places[seen], y[seen]) for y, seen in columns]).copy()
    cells, random = cells._replace(outputs=filled), np.random.default_rng(0)
    for _ in range(ROUNDS if gaps.any() else 0):
        filled[gaps] += _draw_change(_autoregression(cells, lags), filled, gaps, random)
    return cells


def _draw_change(
    fitted: Autoregression, filled: np.ndarray, gaps: np.ndarray, random: np.random.Generator
) -> np.ndarray:
    """What takes the gaps to a fresh draw. Their precision is banded, so the cost is linear."""
    m, lags, _ = fitted.weights.shape
    # A gap enters the whitened residuals of its own row and of the `lags` rows after it.
    effects = np.concatenate([np.eye(m)[:, None], -fitted.weights[..., :m]], 1)
    effects = np.einsum("ab,blc->cla", fitted.whitener, effects).reshape(m, -1)
    white, counted = np.zeros((2, len(filled) + lags, m))
    white[fitted.rows], counted[fitted.rows] = fitted.residuals @ fitted.whitener.T, 1
    row, channel = np.nonzero(gaps)
    places = m * row[:, None] + np.arange(effects.shape[1])
    entries = effects[channel] * counted.ravel()[places]
    starts = effects.shape[1] * np.arange(len(row) + 1)
    design = sparse.csr_array((entries.ravel(), places.ravel(), starts), (len(row), white.size))
    precision = sparse.triu(design @ design.T).tocoo()
    band = np.zeros((np.max(precision.col - precision.row, initial=0) + 1, len(row)))
    band[precision.row - precision.col - 1, precision.col] = precision.data
    # A gap among a path's first rows has no equation of its own, so it gets the channel's spread.
    prior = np.where(counted[row, 0] > 0, VAGUE, 1)
    band[-1] += prior
    pull = design @ (random.standard_normal(white.size) - white.ravel())
    pull += np.sqrt(prior) * random.standard_normal(len(row)) - prior * filled[gaps]
    return linalg.solveh_banded(band, pull)


class Subspace:
    """The states of every order that one autoregression offers, from cells with no gaps."""

    def __init__(self, cells: Cells, lags: int) -> None:
        fitted = _autoregression(cells, lags)
        m, _, width = fitted.weights.shape
        markov = fitted.whitener @ fitted.weights.reshape(m, -1)
        ahead = [np.pad(markov[:, j * width :], [(0, 0), (0, j * width)]) for j in range(lags)]
        predictions = (fitted.past - fitted.past.mean(0)) @ np.vstack(ahead).T
        directions = np.linalg.svd(predictions, full_matrices=False)[0]
        self.states = directions * np.sqrt(len(directions))
        self.present, self.outputs = fitted.present, cells.outputs[fitted.rows]
        self.followed = np.flatnonzero(np.diff(fitted.rows) == 1)
        self.step = cells.step

    @property
    def highest(self) -> int:
        return self.states.shape[1]

    def realise(self, order: int) -> Realisation:
        known = np.c_[self.states[:, :order], self.present]
        reading = _regress(known, self.outputs)
        errors = self.outputs - known @ reading.T
        D = _root_of_spread(errors, known.shape[1])
        moving = _regress(np.c_[known, errors][self.followed], known[self.followed + 1, :order])
        A, G, K = np.split(moving, [order, known.shape[1]], 1)
        return Realisation(A, G, K @ D, reading[:, :order], reading[:, order:], D)
