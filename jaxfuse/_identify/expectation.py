"""The two steps of EM for a constant discrete model.

The hidden data are the states and, in the gaps, the outputs. The M-step regresses the noises
ε = (w, v) on z = (x, 1, u). The smoother gives the expected sum of z z', and Fisher's identity
gives the others from the slopes of the log-likelihood L, for noises of covariance Σ:

    E ε z' = Σ ∂L/∂(gains),    E ε ε' = Σ + 2 Σ (∂L/∂Σ) Σ.

All sums are about the mean of z, since the square of a large level would swamp its spread.
"""

from collections.abc import Collection
from typing import NamedTuple, TypeAlias

import numpy as np
from jaxtyping import Bool, Float

from jaxfuse._fit.search.backend import HOST, TRACED
from jaxfuse._identify.slopes import Block, Matrices, ModelForm, likelihood_slopes, query_at
from jaxfuse._record.record import Record

RANK = 1e-13  # Variables count as dependent below this eigenvalue of their correlations.
STILL = 1e-8  # A regressor's spread counts as at least this share of its level.
ROUNDING = 1e-15  # The share of an explained variance that is left as noise, to cover its rounding.

Covariance: TypeAlias = Float[np.ndarray, "a a"]


class Expectations(NamedTuple):
    log_likelihood: Float[Block, ""]
    slopes: Matrices
    centre: Float[Block, " z"]  # The mean of z, but with zero for the constant.
    products: Float[Block, "z z"]  # The sum of z z' over all rows and paths.
    last_products: Float[Block, "z z"]  # The part from the last rows, which no step follows.
    of_outputs: tuple[Float[Block, "m z"], Float[Block, "m m"]] | None  # The sums of v z' and v v'.
    first_mean: Float[Block, " n"]  # The first state, over the paths.
    first_cov: Float[Block, "n n"]


def expect(form: ModelForm, matrices: Matrices, record: Record, complete: bool) -> Expectations:
    """With `complete` rows, v follows from z. That spares the slope in R, which is the dearest."""
    value, slopes = likelihood_slopes(form, matrices, record, ("C", "feed", "R") * complete)
    query = query_at(form, matrices, record)
    xp, smoothed = query.xp, query.solve("smooth")
    on, (*paths, rows, n, _) = HOST if xp is np else TRACED, smoothed["mean"].shape
    inputs = xp.zeros((rows, 0, 1)) if record.inputs is None else query.arrays["inputs"]
    known = xp.broadcast_to(inputs, (*paths, *inputs.shape[-3:]))
    z = xp.concatenate([smoothed["mean"], xp.ones((*paths, rows, 1, 1)), known], -2)
    size = z.shape[-2]
    z, cov = z.reshape(-1, rows, size), smoothed["cov"].reshape(-1, rows, n, n)
    centre = xp.where(np.arange(size) == n, 0, z.mean((0, 1)))

    def moments(which: slice) -> tuple[Block, Block]:
        spread = len(z) / len(cov) * cov[:, which].sum((0, 1))  # Paths may share one covariance.
        return z[:, which].reshape(-1, size) - centre[None], xp.pad(spread, (0, size - n))

    (means, spread), last, of_outputs = moments(slice(None)), moments(slice(-1, None)), None
    if complete:
        gains, y = matrices.gains[n:], query.arrays["values"].reshape(len(means), -1)
        v, shared = y - on.matmul(z.reshape(-1, size), gains.T), on.matmul(gains, spread)
        of_outputs = on.matmul(v.T, means) - shared, on.matmul(v.T, v) + on.matmul(shared, gains.T)
    first_mean = z[:, 0, :n].mean(0)
    apart = z[:, 0, :n] - first_mean[None]
    first_cov = cov[:, 0].mean(0) + on.matmul(apart.T, apart) / len(z)
    whole, final = (on.matmul(mean.T, mean) + more for mean, more in ((means, spread), last))
    return Expectations(value, slopes, centre, whole, final, of_outputs, first_mean, first_cov)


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
    products, centre = np.asarray(sums.products), np.asarray(sums.centre)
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
        if name == "R" and sums.of_outputs is not None:
            ez, ee = map(np.asarray, sums.of_outputs)
        else:
            ez = cov @ np.asarray(sums.slopes.gains)[rows]
            ez -= np.outer(ez[:, n], centre)
            ee = count * cov + 2 * cov @ np.asarray(sums.slopes.noise)[rows, rows] @ cov
        # Regress on orthonormal variables q, of which z = design q. That squares no level.
        root, whitener = _roots(zz, count * (STILL * centre) ** 2)
        eq, design = ez @ whitener, root + np.outer(centre, root[n])
        change = _regression_step(cov, eq, design, parts)
        gains[rows] += change
        if name in free.names:
            fitted = change @ design
            ee = (ee - 2 * fitted @ eq.T + fitted @ fitted.T) / count
            ee += np.diag(ROUNDING * (fitted**2).sum(1) / count)
            noise[rows, rows] = (
                np.diag(np.diag(ee).clip(0)) if name in free.diagonal else _sound(ee)
            )
    if "prior" in free.names:
        return Matrices(gains, noise, sums.first_mean, _sound(np.asarray(sums.first_cov)))
    return matrices._replace(gains=gains, noise=noise)


def _regression_step(
    cov: Covariance,
    eq: Float[np.ndarray, "a q"],
    design: Float[np.ndarray, "z q"],
    parts: list[tuple[slice, Bool[np.ndarray, " z"]]],
) -> Float[np.ndarray, "a z"]:
    """The change of the gains, where each part gives some rows and the columns free in them.

    Rows with the same free columns have the plain least-squares answer. Otherwise their correlated
    noises tie them together, and each part is solved in turn with the other held.
    """
    if all((columns == parts[0][1]).all() for _, columns in parts):
        parts = [(slice(None), parts[0][1])]
    change, sizes = np.zeros((len(eq), len(design))), _stds((design**2).sum(1))
    for rows, columns in parts:
        own = np.zeros(len(eq), bool)
        own[rows] = True
        left, whitener = eq - change @ design, _roots(cov[np.ix_(~own, ~own)])[1]
        left = left[own] - cov[np.ix_(own, ~own)] @ whitener @ whitener.T @ left[~own]
        inverse = np.linalg.pinv((design / sizes[:, None])[columns], RANK) / sizes[columns]
        change[np.ix_(own, columns)] += left @ inverse
    return change


def _stds(variances: Float[np.ndarray, " a"]) -> Float[np.ndarray, " a"]:
    """What divides each variable, so that units play no part."""
    return np.sqrt(np.where(variances > 0, variances, 1))


def _roots(
    cov: Covariance, floor: np.ndarray | float = 0.0, least: float = RANK
) -> tuple[Float[np.ndarray, "a rank"], Float[np.ndarray, "a rank"]]:
    """L with L L' = cov, and W with W'L = I. A variance far below its `floor` counts as zero."""
    live, stds = np.diag(cov) > 0, _stds(np.diag(cov) + floor)[:, None]
    variances, axes = np.linalg.eigh((cov + cov.T) / 2 * np.outer(live, live) / (stds * stds.T))
    axes, sizes = axes[:, variances > least] * live[:, None], np.sqrt(variances[variances > least])
    return stds * axes * sizes, axes / sizes / stds


def rank_of(cov: Covariance, floor: np.ndarray | float = 0.0) -> int:
    return _roots(cov, floor)[0].shape[1]


def _sound(cov: Covariance) -> Covariance:
    """The covariance without the asymmetry and the negative directions that rounding leaves."""
    root = _roots(cov, least=0.0)[0]
    return root @ root.T
