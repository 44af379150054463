"""Sums, products and other plain operations on small matrices."""

import functools
import math
import operator
from typing import TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Inexact, Shaped

from jaxfuse._base.arrays import Numeric, namespace

Scalar: TypeAlias = Float[Array, "..."]
Vector: TypeAlias = Float[Array, "_size ..."]
Matrix: TypeAlias = Float[Array, "_rows _columns ..."]

MATMUL_SIZE = 16  # From this size on, a real matrix product beats multiply-and-sum.
ROUNDING = 32  # A difference below this many units of rounding counts as zero.
TOLERABLE = 1e-2  # The rounding error, in standard deviations, beyond which a result is refused.
_LARGE_SUM, _FEW_TERMS = 4096, 28


def epsilon(like: Float[Array, "..."]) -> float:
    return float(jnp.finfo(like.dtype).eps)


def total(x: Inexact[Array, "..."], axis: int = 0) -> Inexact[Array, "..."]:
    """Sum over a short axis.

    On a CPU, XLA hands a large reduction to its YNNPACK fusions, which in JAX 0.10.2 can get a
    chain of such products wrong. So a large array with few terms to a sum is added term by term.
    """
    if x.size < _LARGE_SUM or x.shape[axis] > _FEW_TERMS:
        return lax.reduce_sum(x, (axis,))
    return functools.reduce(operator.add, jnp.unstack(x, axis=axis))


def dot(a: Vector, b: Vector) -> Scalar:
    return total(a * b)


def outer(a: Vector, b: Vector) -> Matrix:
    return a[:, None] * b[None]


def transpose(a: Shaped[Array, "a b *lanes"]) -> Shaped[Array, "b a *lanes"]:
    return a.swapaxes(0, 1)


def symmetrise(a: Matrix) -> Matrix:
    return (a + transpose(a)) * 0.5


def matvec(a: Matrix, b: Vector) -> Vector:
    return total(a * b[None], 1)


def matmul(a: Matrix, b: Matrix) -> Matrix:
    if max(a.shape[:2]) < MATMUL_SIZE or math.prod(a.shape[2:]) > 1:
        return total(a[:, :, None] * b[None], 1)
    flat = b.reshape(len(b), math.prod(b.shape[1:]))
    return jnp.matmul(a.reshape(a.shape[:2]), flat, precision="highest").reshape(
        len(a), *b.shape[1:]
    )


def sandwich(a: Matrix, b: Matrix) -> Matrix:
    """a b a'."""
    return matmul(matmul(a, b), transpose(a))


def variances_of(L: Matrix, cov: Matrix) -> Vector:
    """The diagonal of L cov L', with exact zeros where only rounding is left."""
    variances = total(matmul(L, cov) * L, 1)
    return zeroed(variances, cancelled(variances, matvec(L * L, diagonal(cov))))


def lift(constant: Shaped[np.ndarray, "..."], like: Shaped[Array, "..."]) -> Shaped[Array, "..."]:
    """`constant` with trailing axes added up to the rank of `like`; floats take its dtype."""
    constant = constant.reshape(constant.shape + (1,) * (like.ndim - constant.ndim))
    return jnp.asarray(constant, like.dtype if constant.dtype.kind == "f" else None)


def eye_like(a: Matrix) -> Matrix:
    return lift(np.eye(len(a)), a)


def diagonal(a: Matrix) -> Vector:
    flat = a.reshape(len(a) ** 2, *a.shape[2:])
    return lax.slice_in_dim(flat, 0, len(flat), len(a) + 1)


def diagonal_matrix(a: Vector) -> Matrix:
    return jnp.where(lift(np.eye(len(a), dtype=bool), a[None]), a[None], 0)


def positions(a: Shaped[Array, "_size ..."]) -> Array:
    """0, 1, 2, ... along the first axis, shaped to broadcast against `a`."""
    return lift(np.arange(len(a), dtype=np.int32), a)


@jax.custom_jvp
def quotient(a: Float[Array, "..."], b: Float[Array, "..."]) -> Float[Array, "..."]:
    """a / b. JAX's own derivative squares b, which in float32 overflows for data near 1e10."""
    return a / b


@quotient.defjvp
def _quotient_jvp(
    primals: tuple[Array, Array], tangents: tuple[Array, Array]
) -> tuple[Array, Array]:
    result, b = quotient(*primals), primals[1]
    return result, (tangents[0] - result * tangents[1]) * quotient(jnp.ones_like(b), b)


def divide(a: Float[Array, "..."], b: Float[Array, "..."], where: Bool[Array, "..."]) -> Array:
    """a / b where asked and zero elsewhere, with a finite gradient."""
    return quotient(jnp.where(where, a, 0), jnp.where(where, b, 1))


def safe_sqrt(a: Float[Numeric, "..."]) -> Float[Numeric, "..."]:
    """The root, with a zero gradient at zero. NaN stays NaN."""
    xp, vanishes = namespace(a), a <= 0
    return xp.where(vanishes, 0, xp.sqrt(xp.where(vanishes, 1, a)))


def cancelled(
    result: Float[Array, "..."], terms: Float[Array, "..."], roundings: float = ROUNDING
) -> Bool[Array, "..."]:
    """Whether `result` is no more than the rounding left by terms of size `terms`."""
    return result <= roundings * epsilon(result) * terms


def too_coarse(raw: Float[Array, "..."], precision: Float[Array, "..."]) -> Bool[Array, "..."]:
    """Whether the rounding of a reading as given is not small beside its standard deviation."""
    return (epsilon(raw) * raw) ** 2 * precision > TOLERABLE**2


def zeroed(a: Float[Array, "..."], where: Bool[Array, "..."]) -> Float[Array, "..."]:
    """Remove rounding error from entries known to be zero, and keep their derivative."""
    return a - lax.stop_gradient(jnp.where(where, a, 0))


def pinned(cov: Matrix, known: Bool[Array, "_size ..."]) -> Matrix:
    """`cov` with exact zeros in the rows and columns of the `known` variables."""
    return zeroed(cov, known[:, None] | known[None])


def join(arrays: list[Array], axis: int, rank: int = 2) -> Array:
    """Concatenate along one of the first `rank` axes, broadcasting the lanes."""
    lanes = np.broadcast_shapes(*(array.shape[rank:] for array in arrays))
    return jnp.concatenate([jnp.broadcast_to(x, x.shape[:rank] + lanes) for x in arrays], axis)


def over_paths(array: Numeric, path_axes: int, rank: int) -> Numeric:
    """Give `path_axes` leading axes to an array whose last `rank` axes are its own.

    An array shared by all paths is stored without their axes. `vmap` puts its axis before those,
    so the missing ones go after any that are there.
    """
    paths, own = array.shape[: array.ndim - rank], array.shape[array.ndim - rank :]
    return array.reshape(paths + (1,) * (path_axes - len(paths)) + own)
