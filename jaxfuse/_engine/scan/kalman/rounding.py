"""Notice when the number format has not held the digits that a result needs."""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Int

from jaxfuse._base import linalg as la
from jaxfuse._base.linalg import TOLERABLE, Matrix, Scalar, Vector, too_coarse
from jaxfuse._engine.scan.kalman.backward import joseph_cov, plain_cov
from jaxfuse._engine.scan.kalman.update import Belief, Innovations
from jaxfuse._engine.scan.step import ScalarReadings

# A variance far below the noise of one step is judged against this share of that noise instead.
_FLOOR = 1e-3


def contradicts(
    mean: Vector, reading: ScalarReadings, innovation: Innovations, raw: Scalar
) -> Bool[Array, "..."]:
    """Whether an exact reading differs by more than rounding from what was already known.

    `mean` gives the scale on which each entry of the state was rounded.
    """
    size = jnp.abs(raw) + la.dot(jnp.abs(reading.H), jnp.abs(mean))
    differs = jnp.abs(innovation.value[0]) > 4 * la.epsilon(mean) ** (2 / 3) * size
    return (reading.variance <= 0) & ~innovation.informative & differs


def lost_in_update(
    before: Matrix,
    after: Matrix,
    reading: ScalarReadings,
    variance: Scalar,
    raw: Scalar,
    noise: Vector,
) -> Bool[Array, "..."]:
    """Whether rounding in one update swamps a variance, or the reading itself.

    `before` and `after` are the covariances, and `variance` is the innovation's. `raw` is the
    reading as given, and `noise` has the variances that one step adds.
    """
    h, epsilon = reading.H, la.epsilon(before)
    old, new = la.diagonal(before), la.diagonal(after)
    # A variance that falls through its correlation with the reading keeps its old rounding error.
    error = epsilon * old * (1 - la.matvec(before, h) * h / variance[None]) ** 2
    vanished = (reading.variance <= 0)[None] & (new <= 0)
    lost = jnp.where(
        vanished,
        (la.ROUNDING * error > TOLERABLE * noise) & (noise > 0),
        error > TOLERABLE * (new + _FLOOR * noise),
    )
    unresolved = epsilon * la.dot(h * h, old) > TOLERABLE * variance
    return lost.any(0) | unresolved | too_coarse(raw, 1 / variance)


def lost_over_rows(
    predicted: Belief, filtered: Belief, F: Matrix, noise: Vector, row: Int[Array, "..."]
) -> Bool[Array, "..."]:
    """Whether the rounding of a large mean adds up, over the many rows that a slow filter recalls.

    That rounding acts as one more noise in each step. It is harmless only while it is small beside
    the variance that a row renews: what a step adds, what readings take away, or else one row's
    share of the whole. The rounding of F is the same in every row, so it adds up faster.
    """
    before, after = la.diagonal(predicted.cov), la.diagonal(filtered.cov)
    share = after / (row[None] + 1).astype(after.dtype)
    renewed = jnp.maximum(jnp.maximum(noise, before - after), share)
    rounding = la.epsilon(after) / 2 * jnp.abs(filtered.mean[:, 0])
    bias = la.matvec(jnp.where(jnp.round(F) == F, 0, jnp.abs(F)), rounding) / 2
    error = jnp.maximum(rounding, bias * jnp.sqrt(after / renewed))
    return ((after > 0) & (error > TOLERABLE * jnp.sqrt(renewed))).any(0)


def lost_in_fusion(P: Matrix, N: Matrix, E: Vector, noise: Vector) -> Bool[Array, "..."]:
    """Whether rounding in a large direction of P or N swamps a small one that the result needs."""
    P, N = lax.stop_gradient((P, N))
    inverse = la.solve(P, E, N, la.eye_like(P))
    # The diagonals of (P + Λ⁻¹)⁻¹ and, but for the small E, of the smoothed covariance.
    precision, smoothed = jnp.abs(la.total(N * inverse)), jnp.abs(la.total(inverse * P, 1))
    growth = la.dot(la.diagonal(P), precision) + la.dot(la.diagonal(N), smoothed)
    inherited = la.matvec(inverse**2, la.diagonal(P))
    growth = growth + la.total(la.divide(inherited, smoothed + _FLOOR * noise, noise > 0))
    # The solve has errors of its own, which show where two forms of one result part.
    Y = la.matmul(inverse, P)
    plain, joseph = (la.diagonal(form(P, N, E, Y)) for form in (plain_cov, joseph_cov))
    allowed = TOLERABLE * (jnp.abs(joseph) + _FLOOR * noise)
    allowed = allowed + la.ROUNDING * la.epsilon(P) * la.diagonal(P)
    apart = (jnp.abs(plain - joseph) > allowed).any(0)
    return apart | (8 * la.epsilon(P) * growth > TOLERABLE)  # Entries are rounded several times.


def disagree(a: Belief, b: Belief, typical: Vector) -> Bool[Array, "..."]:
    """Whether two routes to one belief differ by more than a result may be off."""
    a, b = lax.stop_gradient((a, b))
    epsilon = la.epsilon(a.cov)
    allowed = max(1e-7, 2e4 * epsilon)  # In standard deviations: 2e-3 in float32.
    variances = la.diagonal(a.cov) + 1e-4 * typical
    size = jnp.abs(a.mean[:, 0])
    means = jnp.abs(a.mean - b.mean)[:, 0] > allowed * jnp.sqrt(variances) + 256 * epsilon * size
    return (means | (jnp.abs(la.diagonal(a.cov - b.cov)) > allowed * variances)).any(0)
