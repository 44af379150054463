"""The prior as the engine's first belief."""

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from jaxfuse._base import linalg as la
from jaxfuse._base.faults import NONE, Cause, earliest, fault
from jaxfuse._base.linalg import Matrix, Vector
from jaxfuse._base.loop import Index, repeat
from jaxfuse._engine.problem import Layout
from jaxfuse._engine.rows.system import Coefficients, generator_of, sensor_of
from jaxfuse._engine.rows.transition import Generator, fastest_rate, settle
from jaxfuse._engine.scan.data import Data
from jaxfuse._engine.scan.kalman.backward import Typical
from jaxfuse._engine.scan.kalman.update import Belief

SOME = 1000  # The typical step of a long record is estimated from this many.


def proper_part(
    given_mean: Float[Array, " n"] | None,
    given_cov: Float[Array, "n n"] | None,
    diffuse: tuple[bool, ...] | None,
    c: Coefficients,
    continuous: bool,
) -> tuple[Belief, Int[Array, "..."]]:
    """The prior of x, with zeros for the diffuse states."""
    A, Q, G = (matrix[:, :, 0] for matrix in (c.A, c.Q, c.G[:, :1]))
    proper = ~np.array(diffuse or (False,) * len(A))
    mean, cov, code = jnp.zeros_like(G), jnp.zeros_like(A), jnp.int32(NONE)
    if given_cov is not None:
        cov = given_cov.astype(A.dtype)[..., None]
        valid = jnp.isfinite(cov).all() & la.is_covariance(cov).all()
        cov, code = jnp.where(valid, la.symmetrise(cov), 0), fault(Cause.PRIOR, ~valid)
    elif proper.any():
        keep = np.flatnonzero(proper)
        block = np.ix_(keep, keep)
        settled, stable = settle(Generator(A[block], Q[block], G[keep]), continuous)
        mean = mean.at[keep].set(jnp.where(stable[None, None], settled.G, 0))
        cov = cov.at[block].set(jnp.where(stable[None, None], settled.W, 0))
        driven = (A[np.ix_(keep, np.flatnonzero(~proper))] != 0).any((0, 1))
        code = earliest(
            fault(Cause.NOT_STATIONARY, ~stable), fault(Cause.DRIVEN_BY_DIFFUSE, driven)
        )
    if given_mean is not None:
        finite = jnp.isfinite(given_mean).all()
        mean = jnp.where(finite, given_mean.astype(A.dtype)[:, None, None], 0)
        code = earliest(code, fault(Cause.PRIOR, ~finite))
    if proper.all():
        return Belief(mean, cov), code
    inside = la.lift(proper, cov)
    cov = jnp.where(inside & la.transpose(inside), cov, 0)
    return Belief(jnp.where(inside, mean, 0), cov), code


def first_belief(
    proper: Belief, diffuse: np.ndarray, typical: Vector | None, data: Data, layout: Layout
) -> Belief:
    """The prior of (x, z), with a column of the mean for each entry marked in `diffuse`.

    Those entries also get a `typical` variance. That changes no result, since their mean is
    unknown anyway, and lets exact readings of them be processed like any others.
    """
    extra = len(layout.summed)
    mean = jnp.pad(proper.mean, [(0, extra), (0, 0), (0, 0)])
    cov = jnp.pad(proper.cov, [(0, extra), (0, extra), (0, 0)])
    if typical is not None:
        mean = la.join([mean, la.lift(np.eye(layout.size)[:, diffuse], mean)], 1)
        cov = cov + la.diagonal_matrix(jnp.where(la.lift(diffuse, typical), typical, 0))
    if extra and data.error is not None:
        baseline = data.observed[0] & la.lift(layout.is_kind("total"), data.observed[0])
        variance = jnp.where(baseline, data.error[0] ** 2, 0)[np.array(layout.summed)]
        cov = cov + la.diagonal_matrix(jnp.pad(variance, [(layout.states, 0), (0, 0)]))
    return Belief(mean, cov)


def typical_variance(c: Coefficients, data: Data, layout: Layout) -> Typical:
    """A rough variance for each entry of (x, z). These affect rounding alone, never a result."""
    A, Q, _ = (lax.stop_gradient(jnp.abs(x).mean(2)) for x in generator_of(c, layout))
    H, V = (lax.stop_gradient(jnp.abs(x).mean(2)) for x in sensor_of(c, layout)[:2])
    links, variance, noise = A * A, la.diagonal(Q), la.diagonal(V)
    if data.steps is not None and layout.continuous:
        steps = _some(lax.stop_gradient(data.steps))  # A geometric mean ignores a few long gaps.
        count = jnp.maximum(jnp.sum(steps > 0, 0, steps.dtype), 1)
        step = jnp.exp(jnp.log(jnp.where(steps > 0, steps, 1)).sum(0) / count)
        step = jnp.minimum(step, 1 / fastest_rate(A)[None])
        links, variance = links * step[None] ** 2, variance * step
    if data.error is not None:
        noise = noise + lax.stop_gradient(data.error**2).mean(0)

    def spread(links: Matrix, sizes: Vector) -> Vector:
        """Give each state that has no size yet the sizes of the states that feed it."""

        def along(_: Index, sizes: Vector) -> Vector:
            return jnp.where(sizes > 0, sizes, la.matvec(links, sizes))

        return repeat(layout.size - 1, along, along(0, sizes))

    variance = spread(links, variance)
    noise = noise + la.matvec(H * H, variance)
    precision = la.total(la.divide(H * H, noise[:, None], noise[:, None] > 0))
    precision = spread(la.transpose(links), precision)
    return Typical(
        variance, jnp.where(variance > 0, variance, 1 / jnp.where(precision > 0, precision, 1))
    )


def _some(steps: Float[Array, "rows 1 lanes"]) -> Float[Array, "_some 1 lanes"]:
    """A sample of the steps, with the longest. Golden-ratio spacing falls in with no period."""
    if len(steps) <= 4 * SOME:
        return steps
    rows = (np.arange(SOME) * (5**0.5 - 1) / 2 % 1 * len(steps)).astype(np.int32)
    return jnp.concatenate([steps[rows], steps.max(0, keepdims=True)])
