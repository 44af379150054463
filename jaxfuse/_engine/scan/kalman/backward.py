"""The backward filter, and its fusion with the forward one.

What later readings say about s is an information pair (h, Λ). An exact reading would make Λ
infinite, so the filter carries the pair as seen through a little extra noise of covariance E:

    N = (Λ⁻¹ + E)⁻¹,    g = (I + ΛE)⁻¹ h.

The extra noise is taken out again wherever the pair is used, so E changes no result. With E = 0
this is the information filter; with E = I it is the paper's balanced one, where N = I - Q̄₊.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool

from jaxfuse._base import linalg as la
from jaxfuse._base.linalg import Matrix, Vector
from jaxfuse._base.loop import Index, repeat
from jaxfuse._base.pickles import storable
from jaxfuse._engine.scan.kalman.update import Belief, condition, in_first_column
from jaxfuse._engine.scan.step import Move, ScalarReadings, standing_still

# The extra noise is this share of a variance: enough to keep N finite, and little enough that
# taking it out again costs no digits.
SHARE = 0.05


@storable
class Information(NamedTuple):
    N: Matrix
    g: Vector
    E: Vector  # The diagonal of the extra noise.


class Typical(NamedTuple):
    """A rough variance for each entry of the state, in its own units."""

    noise: Vector  # From one step's noise, directly or through other states. Zero if none arrives.
    variance: Vector  # The same, or failing that what one reading could tell. Never zero.


def extra_noise(move: Move, typical: Typical, constrained: Bool[Array, "..."]) -> Vector:
    """Extra noise before a step: a small share of the step's own, so too little to cost digits.

    A state that no noise reaches gets some only where an exact reading has `constrained` one.
    """
    F, _, _, scale = lax.stop_gradient(move)
    gains = jnp.maximum(F * F, la.eye_like(F))
    inverse = la.total(gains * la.divide(jnp.ones_like(scale), scale, scale > 0)[:, None])
    spare = jnp.where(constrained[None], typical.variance, typical.noise)
    size = jnp.where(inverse > 0, 1 / jnp.where(inverse > 0, inverse, 1), spare)
    return SHARE * size


def capped(E: Vector, variances: Vector) -> Vector:
    """`E`, cut down to a share of the forward variances, from which the fusion subtracts it."""
    return jnp.where(variances > 0, jnp.minimum(E, SHARE * lax.stop_gradient(variances)), E)


def rebased(later: Information, E: Vector) -> Information:
    """The same information under other extra noise."""
    eye = la.eye_like(later.N)
    nothing = ScalarReadings(0 * eye[:1], 0 * eye[0, :1], eye[0, :1])
    return pull_back(later, standing_still(eye), nothing, E)


def extra_noise_for(
    later: Information, move: Move, readings: ScalarReadings, typical: Typical
) -> Vector:
    """`extra_noise`, looking at this row's readings and the later ones for constraints."""
    move, (H, _, variance) = lax.stop_gradient((move, readings))
    E, through = extra_noise(move, typical, jnp.zeros(1, bool)), la.matmul(H, move.F)
    noise = la.sandwich(H, move.W) + la.matmul(through * E[None], la.transpose(through))
    pivots, _ = la.eliminate(noise + la.diagonal_matrix(variance))
    constrained = (pivots <= 0).any(0) | ((typical.noise == 0) & (later.E > 0)).any(0)
    return extra_noise(move, typical, constrained)


def pull_back(later: Information, move: Move, readings: ScalarReadings, E: Vector) -> Information:
    """Add a row's readings to what later rows say there, and carry it back over the step to it."""

    def read(j: Index, carry: tuple[Move, Matrix, Vector]) -> tuple[Move, Matrix, Vector]:
        step, (h, value, variance) = condition(carry[0], readings.pick(j))
        weighted = h * la.divide(jnp.ones_like(variance), variance, variance > 0)[None]
        return step, carry[1] + la.outer(weighted, h), carry[2] + weighted * value[None]

    # The new extra noise enters before the step, so it adds F E F' to the step's own. The solve
    # below takes the old extra noise out.
    E = E
    move = move._replace(W=move.W + la.matmul(move.F * E[None], la.transpose(move.F)))
    start = (move, jnp.zeros_like(move.F), jnp.zeros_like(move.c))
    (F, c, W, _), J, eta = repeat(len(readings.H), read, start)
    through = la.transpose(la.solve(W, later.E, later.N, F))
    N = la.symmetrise(la.matmul(through, la.matmul(later.N, F)) + J)
    return Information(N, la.matvec(through, later.g - la.matvec(later.N, c)) + eta, E)


def fuse_sides(belief: Belief, later: Information) -> tuple[Belief, Matrix]:
    """The two-filter formula Q = (I + PΛ)⁻¹ P, and the gain on g - N m."""
    (mean, P), (N, g, E) = belief, later
    Y = la.solve(P, E, N, P)
    Q = (plain_cov if P.dtype == jnp.float64 else joseph_cov)(P, N, E, Y)
    Q = la.pinned(Q, la.cancelled(la.diagonal(Q), jnp.abs(la.diagonal(Y))))
    gain = la.transpose(Y)
    return Belief(mean + la.matmul(gain, in_first_column(g, mean) - la.matmul(N, mean)), Q), gain


def plain_cov(_P: Matrix, N: Matrix, E: Vector, Y: Matrix) -> Matrix:
    """The fused covariance, from Y = (I + (P - E) N)⁻¹ P."""
    return la.symmetrise(Y - E[:, None] * la.matmul(N, Y))


def joseph_cov(P: Matrix, N: Matrix, E: Vector, Y: Matrix) -> Matrix:
    """The same as a sum of covariances, which an error in Y moves only at second order."""
    share = la.matmul(la.transpose(Y), N)
    from_later = la.matmul(share, Y - E[:, None] * la.transpose(share))
    return la.symmetrise(la.sandwich(la.eye_like(P) - share, P) + from_later)
