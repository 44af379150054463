"""Transfer functions."""

from collections.abc import Sequence
from typing import TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex

from jaxfuse._base import checks
from jaxfuse._base.linalg import gauss_jordan
from jaxfuse._base.types import Numbers

Points: TypeAlias = complex | Numbers | Sequence[complex]  # In the complex plane.


def transfer(system: object, z: Points, inverted: bool = False) -> Complex[Array, "..."]:
    """C (zI - A)⁻¹ B + D at each z, or with `inverted` at each 1 / z."""
    matrices = {name: getattr(system, name) for name in "ABCD"}
    for name, matrix in matrices.items():
        if callable(matrix) or matrix.ndim != 2:
            raise ValueError(f"transfer needs a constant system, but {name} varies with time.")
    try:
        points = jnp.asarray(z)
    except (TypeError, ValueError) as error:
        raise ValueError(f"z must be a number or an array of numbers: {error}") from None
    result = _evaluate(*matrices.values(), points, inverted)
    if checks.on_host(result):
        bad = ~np.isfinite(np.asarray(result)).all((-2, -1))
        checks.refuse("z", bad, "is not finite, or is a pole of the system. Choose another point.")
    return result


@jax.jit
def _evaluate(A: Array, B: Array, C: Array, D: Array, z: Array, inverted: bool) -> Array:
    dtype = np.result_type(A.dtype, B.dtype, C.dtype, D.dtype, np.complex64)
    A, B, C, D, z = (x.astype(dtype) for x in (A, B, C, D, z))

    def at(z: Array) -> Array:
        above, below = jnp.where(inverted, 1, z), jnp.where(inverted, z, 1)
        response = gauss_jordan(above * jnp.eye(len(A), dtype=dtype) - below * A, below * B)
        return jnp.matmul(C, response, precision="highest") + D

    return jax.vmap(at)(z.ravel()).reshape(z.shape + D.shape)
