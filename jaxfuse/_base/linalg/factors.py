"""Factor and solve small matrices by elimination, without LAPACK."""

import math
from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Inexact

from jaxfuse._base.linalg.basic import (
    ROUNDING,
    Matrix,
    Scalar,
    Vector,
    cancelled,
    diagonal,
    diagonal_matrix,
    divide,
    epsilon,
    eye_like,
    join,
    lift,
    matmul,
    outer,
    positions,
    quotient,
    safe_sqrt,
    total,
    transpose,
    zeroed,
)
from jaxfuse._base.loop import Index, repeat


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
    n, a = len(P), eye_like(P) + matmul(P - diagonal_matrix(E), N)

    def reciprocal(pivot: Scalar) -> Scalar:
        # Exact readings that repeat each other leave a zero here, in a direction that callers
        # multiply by zero afterwards.
        return quotient(jnp.ones_like(pivot), jnp.where(pivot == 0, epsilon(a), pivot))

    if n == 1:
        return side * reciprocal(a)
    if n == 2:
        adjugate = jnp.where(eye_like(a) > 0, a[::-1, ::-1], -a)
        determinant = a[:1, :1] * a[1:, 1:] - a[:1, 1:] * a[1:, :1]
        return matmul(adjugate, side) * reciprocal(determinant)

    sizes = lax.stop_gradient((diagonal(N), diagonal(P) + E))
    above, below = (jnp.sqrt(jnp.abs(x) + jnp.finfo(a.dtype).tiny) for x in sizes)
    return gauss_jordan(a, side, above / below, reciprocal)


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
        column = both[:, j]
        rest = jnp.where(rows >= j, lax.stop_gradient(column), 0)
        norm = jnp.sqrt(total(rest.conj() * weight * rest) * weight[j])
        scale = jnp.where(rest[j] == 0, 1, jnp.sign(rest[j])) * reciprocal(norm)
        mix = jnp.where(rows == j, 1, rest.conj() * weight * scale[None])
        row = total(both * mix[:, None]) * reciprocal(total(mix * column))[None]
        return jnp.where((rows == j)[:, None], row[None], both - column[:, None] * row[None])

    return repeat(len(a), clear_column, join([a, side], 1))[:, len(a) :]
