"""Small-matrix kernels.

Matrix axes come first and any number of *lanes* last, so that XLA vectorises over paths or rows.
Lanes broadcast: a matrix shared by all paths has one lane. Nothing here calls LAPACK, which is
slow in a loop and can deadlock when batched.
"""

import functools
import math
import operator
from collections.abc import Callable
from typing import TypeAlias, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Inexact, Shaped

from jaxfuse._base.loop import Index, repeat
from jaxfuse._base.xla.kernel import LIBRARY_SIZE, stored
from jaxfuse._base.xla.options import is_small_product, writes_products

Numeric = TypeVar("Numeric", np.ndarray, Array)
Scalar: TypeAlias = Float[Array, "..."]
Vector: TypeAlias = Float[Array, "_size ..."]
Matrix: TypeAlias = Float[Array, "_rows _columns ..."]

# From these sizes on, a real matrix product beats multiply-and-sum: one that XLA writes out in the
# loop itself, and one for which it leaves the loop to call a library.
MATMUL_SIZE, LIBRARY_MATMUL_SIZE = 16, 25
VECTOR = 4  # The numbers in a vector register.
PANEL = 16  # Large products are cut into panels of one or two times this many rows.
ROUNDING = 32  # A difference below this many units of rounding counts as zero.
TOLERABLE = 1e-2  # The rounding error, in standard deviations, beyond which a result is refused.


def epsilon(like: Float[Array, "..."]) -> float:
    return float(jnp.finfo(like.dtype).eps)


def total(x: Inexact[Array, "..."], axis: int = 0) -> Inexact[Array, "..."]:
    """Sum over a short axis."""
    count = x.shape[axis]
    if x.size < LIBRARY_SIZE or count >= LIBRARY_MATMUL_SIZE:
        return lax.reduce_sum(x, (axis,))
    # XLA would pass a sum this large to a library call that it cannot fuse, so it goes in pieces.
    most = (LIBRARY_SIZE - 1) // (x.size // count)
    if most < 4:
        return functools.reduce(operator.add, jnp.unstack(x, axis=axis))
    pieces = jnp.array_split(x, -(-count // most), axis=axis)
    return functools.reduce(operator.add, (lax.reduce_sum(piece, (axis,)) for piece in pieces))


def dot(a: Vector, b: Vector) -> Scalar:
    return total(a * b)


def outer(a: Vector, b: Vector) -> Matrix:
    return a[:, None] * b[None]


def transpose(a: Shaped[Array, "a b *lanes"]) -> Shaped[Array, "b a *lanes"]:
    return a.swapaxes(0, 1)


def symmetrise(a: Matrix) -> Matrix:
    return (a + transpose(a)) * 0.5


def matvec(a: Matrix, b: Vector) -> Vector:
    return matmul(a, b[:, None])[:, 0] if is_large(a) else total(a * b[None], 1)


def is_large(a: Matrix) -> bool:
    """Whether a real matrix product is the faster way to multiply by `a`."""
    least = MATMUL_SIZE if writes_products() else LIBRARY_MATMUL_SIZE
    return max(a.shape[:2]) >= least and a.shape[1] > 1 and math.prod(a.shape[2:]) == 1


def matmul(a: Matrix, b: Matrix) -> Matrix:
    if is_large(a):
        return product(a, b)
    width, spare = b.shape[1], -b.shape[1] % VECTOR
    if spare and min(*a.shape[:2], width) > VECTOR and a.shape[2:] == b.shape[2:] == (1,):
        # XLA vectorises along the rows of b, and is slow over a remainder.
        return stored(matmul(a, stored(jnp.pad(b, [(0, 0), (0, spare), (0, 0)]))))[:, :width]
    return total(a[:, :, None] * b[None], 1)


def product(a: Matrix, b: Matrix) -> Matrix:
    """`matmul` as a real matrix product, for an `a` with one lane."""
    left, right = a.reshape(a.shape[:2]), b.reshape(len(b), -1)
    whole = not writes_products() or is_small_product(*left.shape, right.shape[1])
    panels = [left] if whole else jnp.array_split(left, -(-len(a) // (2 * PANEL)))
    flat = jnp.concatenate([jnp.matmul(panel, right, precision="highest") for panel in panels])
    return flat.reshape(len(a), *b.shape[1:])


def symmetric_product(a: Matrix, b: Matrix) -> Matrix:
    """a b, where that is known to be symmetric. A large one is computed above the diagonal only."""
    n = len(a)
    if not (is_large(a) and writes_products() and n >= 2 * PANEL - VECTOR and b.shape[2:] == (1,)):
        return symmetrise(matmul(a, b))
    count = min(round(n / PANEL), 4)
    height = -(-n // count)
    panels = []
    for top in range(0, n, height):
        left = max(n - -(-(n - top) // VECTOR) * VECTOR, 0)  # A whole number of vectors wide.
        panel = product(a[top : top + height], b[:, left:])
        panels.append(jnp.pad(panel, [(0, 0), (left, 0), (0, 0)]))
    upper = stored(jnp.concatenate(panels))
    return jnp.where(positions(upper) <= transpose(positions(upper)), upper, transpose(upper))


def sandwich(a: Matrix, b: Matrix) -> Matrix:
    """a b a'."""
    # XLA moves a stored transpose out of a loop, and repeats a plain one in every round.
    return matmul(matmul(a, b), stored(transpose(a)) if is_large(a) else transpose(a))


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


def safe_sqrt(a: Float[Array, "..."]) -> Float[Array, "..."]:
    """The root, with a zero gradient at zero. NaN stays NaN."""
    vanishes = a <= 0
    return jnp.where(vanishes, 0, jnp.sqrt(jnp.where(vanishes, 1, a)))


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


def eliminate(
    cov: Matrix, *sides: Matrix, roundings: float = ROUNDING
) -> tuple[Vector, tuple[Matrix, ...]]:
    """For cov = L diag(d) L', with L unit lower triangular: d, and L⁻¹ times each side.

    `cov` may be singular. A pivot within so many `roundings` of zero comes back as zero.
    """
    if len(cov) == 1:
        return cov[0], sides
    original = diagonal(cov)

    def step(j: Index, arrays: tuple[Matrix, ...]) -> tuple[Matrix, ...]:
        column = arrays[0][:, j]
        usable = (positions(column) > j) & ~cancelled(column[j], original[j], roundings)[None]
        multipliers = divide(column, column[j][None], usable)
        return tuple(array - outer(multipliers, array[j]) for array in arrays)

    arrays = repeat(len(cov) - 1, step, (cov, *sides))
    pivots = diagonal(arrays[0])
    return zeroed(pivots, cancelled(pivots, original, roundings)), arrays[1:]


def root(cov: Matrix) -> Matrix:
    """A lower triangular L with L L' = cov, which may be singular."""
    pivots, (upper,) = eliminate(cov, cov)
    scales = safe_sqrt(pivots)[:, None]
    keep = lift(np.triu(np.ones(cov.shape[:2], bool)), upper) & (scales > 0)
    return transpose(divide(upper, scales, keep))


def generalised_inverse(cov: Matrix) -> Matrix:
    """The inverse of a covariance on its range."""
    pivots, (inverse,) = eliminate(cov, eye_like(cov))
    return matmul(transpose(inverse), divide(inverse, pivots[:, None], pivots[:, None] > 0))


def is_covariance(cov: Matrix) -> Bool[Array, "..."]:
    """Whether `cov` is symmetric and positive semi-definite up to rounding, in any units."""
    cov = lax.stop_gradient(cov)
    variances = diagonal(cov)
    if len(cov) == 1:
        return variances[0] >= 0
    slack = math.sqrt(epsilon(cov))
    scales = jnp.sqrt(jnp.abs(variances))
    bounds = outer(scales, scales)
    pivots, _ = eliminate(cov + slack * diagonal_matrix(variances))
    entries = (jnp.abs(cov - transpose(cov)) <= slack * bounds) & (jnp.abs(cov) <= 2 * bounds)
    return entries.all((0, 1)) & ((pivots > 0) | (variances == 0)).all(0)


def solve(P: Matrix, E: Vector, N: Matrix, side: Matrix) -> Matrix:
    """(I + (P - diag(E)) N)⁻¹ side, for covariances P and E and an information matrix N."""
    n, a = len(P), stored(eye_like(P) + matmul(P - diagonal_matrix(E), N))

    def reciprocal(pivot: Scalar) -> Scalar:
        # Exact readings that repeat each other leave a zero here, in a direction that callers
        # multiply by zero afterwards.
        return stored(quotient(jnp.ones_like(pivot), jnp.where(pivot == 0, epsilon(a), pivot)))

    if n == 1:
        return side * reciprocal(a)
    if n == 2:
        adjugate = jnp.where(eye_like(a) > 0, a[::-1, ::-1], -a)
        determinant = a[:1, :1] * a[1:, 1:] - a[:1, 1:] * a[1:, :1]
        return stored(matmul(stored(adjugate), side) * reciprocal(determinant))

    sizes = lax.stop_gradient((diagonal(N), diagonal(P) + E))
    above, below = (jnp.sqrt(jnp.abs(x) + jnp.finfo(a.dtype).tiny) for x in sizes)
    return gauss_jordan(a, side, stored(above / below), reciprocal)


def gauss_jordan(
    a: Inexact[Array, "..."],
    side: Inexact[Array, "..."],
    weights: Vector | None = None,
    reciprocal: Callable[[Array], Array] = jnp.reciprocal,
) -> Inexact[Array, "..."]:
    """a⁻¹ side, real or complex. Unlike LAPACK, it is safe under `vmap`.

    Lanes could not share a swap of rows. So the pivot row takes in the rows below it instead, as in
    a Householder step. `weights` say how much each row counts there, so that units do not matter.
    """
    rows = positions(a[0])
    weight = jnp.ones_like(a[0]) if weights is None else weights

    def clear_column(j: Index, both: Array) -> Array:
        column = stored(both[:, j])
        rest = jnp.where(rows >= j, lax.stop_gradient(column), 0)
        norm = jnp.sqrt(total(rest.conj() * weight * rest) * weight[j])
        scale = jnp.where(rest[j] == 0, 1, jnp.sign(rest[j])) * reciprocal(norm)
        mix = stored(jnp.where(rows == j, 1, rest.conj() * weight * scale[None]))
        row = stored(total(both * mix[:, None]) * reciprocal(total(mix * column))[None])
        return jnp.where((rows == j)[:, None], row[None], both - column[:, None] * row[None])

    return stored(repeat(len(a), clear_column, join([a, side], 1))[:, len(a) :])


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
