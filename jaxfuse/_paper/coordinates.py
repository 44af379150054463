"""Change the coordinates of states by a matrix that depends on their covariance P."""

from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxfuse._base import checks
from jaxfuse._base.linalg import Matrix
from jaxfuse._paper.moments import Moments


def apply_at(
    moments: Moments, matrix: Callable[[Matrix], Matrix], states: object, times: object, shift: int
) -> Array:
    """`matrix(P) x` for states at these times, or at the rows. P is taken `shift` rows later."""
    x, n = checks.numbers("the state", states), len(moments.first.mean)
    t = None if times is None else checks.numbers("t", times)
    if moments.stationary:
        t = 0
    elif t is None:
        t = moments.grid if moments.stack is None else np.arange(len(moments.stack.P) - 1)
    elif moments.stack is not None:
        checks.refuse("t", (t < 0) | (t % 1 != 0), "must be a row number.")
    t = jnp.asarray(t).astype(moments.first.P.dtype if moments.stack is None else jnp.int32)
    if x.shape[-t.ndim - 1 :] != (*t.shape, n):
        raise ValueError(
            f"the state has shape {x.shape}, which must end in {(*t.shape, n)}. Give one state for "
            "each row, or pass their times as t."
        )
    matrices = _matrices(moments, matrix, t + shift)
    if checks.on_host(matrices):
        outside = np.isnan(np.asarray(matrices)).any((-2, -1))
        checks.refuse("t", outside, "lies outside the times that this was built for.")
    x = jnp.asarray(x).astype(matrices.dtype)
    return jnp.sum(matrices[(None,) * (x.ndim - t.ndim - 1)] * x[..., None, :], -1)


@eqx.filter_jit
def _matrices(moments: Moments, matrix: Callable[[Matrix], Matrix], t: Array) -> Array:
    flat = jax.vmap(lambda t: matrix(moments.at(t).P))(t.ravel())
    return flat.reshape(t.shape + flat.shape[1:])
