"""The log-likelihood's gradient for many channels with independent noises, in time linear in them.

The steps get their slopes from the collapsed readings. The readings get theirs from Fisher's
identity: they are those of the expected log-density of the readings, given the smoothed states.
"""

from functools import partial

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxfuse._base import linalg as la
from jaxfuse._engine.passes.lean.backward import run_passes
from jaxfuse._engine.passes.lean.chunks import PassInputs, Spec
from jaxfuse._engine.passes.lean.score import Moving, Score, for_each_lane, score
from jaxfuse._engine.rows.rows import Look, rows_first, rows_to_lanes
from jaxfuse._engine.rows.stage import collapsed, unexplained

_einsum = partial(jnp.einsum, precision="highest")


@partial(jax.custom_jvp, nondiff_argnums=(0, 2))
def panel_score(spec: Spec, source: PassInputs, moving: Moving) -> Score:
    """`score`, for rows that can be collapsed."""
    smoothed = run_passes(spec._replace(wanted="covariances"), source)
    assert smoothed.point is not None and smoothed.spread is not None
    rows, look = source.rows, source.rows.look
    # The leaves of the readings are in one run, after the rows' numbers and before all the others.
    first, count = len(jax.tree.leaves(rows[:2])), len(jax.tree.leaves(look))
    few = source._replace(rows=collapsed(rows)[0])
    shift = len(jax.tree.leaves(few.rows.look)) - count
    others = Moving(tuple(k + shift for k in moving.places if k >= first + count))
    own = Moving(tuple(k - first for k in moving.places if k < first + count))
    mean, cov = smoothed.point.mean, smoothed.spread
    of_readings = jax.grad(lambda values: _expected(own.put(look, values), mean, cov))(
        for_each_lane(own.pick(look), mean.shape[-1])
    )
    of_steps = score(spec.uncollapsed(), few, others).slopes
    return Score(smoothed.log_likelihood, smoothed.doubt, of_readings + of_steps)


@panel_score.defjvp
def _second_order(
    spec: Spec, moving: Moving, primals: tuple[PassInputs], tangents: tuple[PassInputs]
) -> tuple[Score, Score]:
    # The shortcuts above are exact to first order only.
    return jax.jvp(lambda source: score(spec.uncollapsed(), source, moving), primals, tangents)


def _expected(
    look: Look, mean: Float[Array, "rows n lanes"], cov: Float[Array, "rows n n _common"]
) -> Float[Array, ""]:
    """Up to a constant, and to first order in the correlations between the readings."""
    H, V = look.sensor.H[0], look.sensor.V
    noise = rows_first(la.diagonal(rows_to_lanes(V)))
    noise = noise if look.variance is None else noise + look.variance
    noise = jnp.where(look.used & (noise > 0), noise, 1)
    weight = la.divide(jnp.ones_like(noise), noise, look.used)
    residual = rows_first(unexplained(rows_to_lanes(look))) - _einsum("jal,ral->rjl", H, mean)
    spread = _einsum("jal,rabl->rjbl", H, cov)
    own = jnp.log(noise) + weight * (residual**2 + la.total(spread * H[None], 2))
    u, links = weight * residual, V * (1 - jnp.eye(len(H), dtype=V.dtype))[None, :, :, None]
    weighted = weight[:, :, None] * H[None]
    between = _einsum("rjl,rkl,rjkl->", u, u, links)
    between += _einsum("rjal,rkal,rjkl->", weight[:, :, None] * spread, weighted, links)
    return (between - own.sum()) / 2
