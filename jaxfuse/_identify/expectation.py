"""The two steps of EM for a constant discrete model.

The hidden data are the states and, in the gaps, the outputs. With ε = (w, v) the noises, Σ their
covariance and z = (x, 1, u), the log-likelihood's gradient holds the expected sums of ε z' and ε ε'
(see `noises`), and the smoother gives that of z z'.
"""

from collections.abc import Collection
from typing import NamedTuple

import numpy as np

from jaxfuse._fit.search.backend import HOST, TRACED
from jaxfuse._identify.slopes import Block, Flavour, Matrices, likelihood_slopes, query_at
from jaxfuse._record.record import Record

RANK = 1e-13  # Regressors count as dependent below this relative eigenvalue of their products.


class Expectations(NamedTuple):
    log_likelihood: Block
    slopes: Matrices
    products: Block  # The sum of z z' over all rows and paths.
    last_products: Block  # The part of that from the last rows, which no step follows.
    first_mean: Block  # The first state, over the paths.
    first_cov: Block


def expect(flavour: Flavour, matrices: Matrices, record: Record) -> Expectations:
    value, slopes = likelihood_slopes(flavour, matrices, record)
    query = query_at(flavour, matrices, record)
    xp, smoothed = query.xp, query.solve("smooth")
    on, (*paths, rows, n, _) = HOST if xp is np else TRACED, smoothed["mean"].shape
    inputs = xp.zeros((rows, 0, 1)) if record.inputs is None else query.arrays["inputs"]
    known = xp.broadcast_to(inputs, (*paths, *inputs.shape[-3:]))
    z = xp.concatenate([smoothed["mean"], xp.ones((*paths, rows, 1, 1)), known], -2)
    z = z.reshape(-1, rows, z.shape[-2])
    cov = smoothed["cov"].reshape(-1, rows, n, n)  # Paths that share their gaps share one.

    def products(which: slice) -> Block:
        means = z[:, which].reshape(-1, z.shape[-1])
        spread = len(z) / len(cov) * cov[:, which].sum((0, 1))
        return on.matmul(means.T, means) + xp.pad(spread, (0, z.shape[-1] - n))

    first_mean = z[:, 0, :n].mean(0)
    apart = z[:, 0, :n] - first_mean[None]
    first_cov = cov[:, 0].mean(0) + on.matmul(apart.T, apart) / len(z)
    sums = products(slice(None)), products(slice(-1, None))
    return Expectations(value, slopes, *sums, first_mean, first_cov)


class Freedom(NamedTuple):
    """What the M-step may change."""

    names: Collection[str]
    diagonal: Collection[str]
    correlated: bool


def maximise(matrices: Matrices, sums: Expectations, free: Freedom) -> Matrices:
    n, gains, noise = len(matrices.mean), np.array(matrices.gains), np.array(matrices.noise)
    k = gains.shape[1] - n - 1
    state, output = slice(n), slice(n, None)
    of_state, of_output = (
        np.repeat([name in free.names for name in names], [n, 1, k])
        for names in (("A", "state_offset", "Bu"), ("C", "output_offset", "Du"))
    )
    products = np.asarray(sums.products)
    # Correlated noises form one equation, in which the step after the last row is hidden data too.
    equations = [(slice(None), products, [(state, of_state), (output, of_output)], "S")]
    if not free.correlated:
        stepped = products - sums.last_products
        equations = [
            (state, stepped, [(slice(None), of_state)], "Q"),
            (output, products, [(slice(None), of_output)], "R"),
        ]
    for rows, zz, parts, name in equations:
        cov, count = noise[rows, rows], zz[n, n]
        ez = cov @ np.asarray(sums.slopes.gains)[rows]
        ee = count * cov + 2 * cov @ np.asarray(sums.slopes.noise)[rows, rows] @ cov
        change = _regression_step(cov, ez, zz, parts)
        gains[rows] += change
        if name in free.names:
            ee = (ee - 2 * change @ ez.T + change @ zz @ change.T) / count
            noise[rows, rows] = (
                np.diag(np.diag(ee).clip(0)) if name in free.diagonal else _sound(ee)
            )
    if "prior" in free.names:
        return Matrices(gains, noise, sums.first_mean, _sound(np.asarray(sums.first_cov)))
    return matrices._replace(gains=gains, noise=noise)


def _regression_step(
    cov: np.ndarray, ez: np.ndarray, zz: np.ndarray, parts: list[tuple[slice, np.ndarray]]
) -> np.ndarray:
    """The change of the gains, where each part gives some rows and the columns free in them.

    Rows with the same free columns have the plain least-squares answer. Otherwise their correlated
    noises tie them together, and each part is solved in turn with the other held.
    """
    if all((columns == parts[0][1]).all() for _, columns in parts):
        parts = [(slice(None), parts[0][1])]
    change = np.zeros_like(ez)
    for rows, columns in parts:
        own = np.zeros(len(ez), bool)
        own[rows] = True
        left = (ez - change @ zz)[:, columns]
        left = left[own] - cov[np.ix_(own, ~own)] @ _inverse(cov[np.ix_(~own, ~own)]) @ left[~own]
        change[np.ix_(own, columns)] += left @ _inverse(zz[np.ix_(columns, columns)])
    return change


def _sizes(cov: np.ndarray) -> np.ndarray:
    """What divides a covariance to give correlations, so that units play no part."""
    stds = np.sqrt(np.where(np.diag(cov) > 0, np.diag(cov), 1))
    return np.outer(stds, stds)


def _inverse(cov: np.ndarray) -> np.ndarray:
    return np.linalg.pinv(cov / _sizes(cov), RANK, hermitian=True) / _sizes(cov)


def _sound(cov: np.ndarray) -> np.ndarray:
    """The covariance without the asymmetry and the negative directions that rounding leaves."""
    live = np.diag(cov) > 0
    variances, axes = np.linalg.eigh((cov + cov.T) / 2 * np.outer(live, live) / _sizes(cov))
    root = axes * np.sqrt(variances.clip(0)) * live[:, None]
    return root @ root.T * _sizes(cov)
