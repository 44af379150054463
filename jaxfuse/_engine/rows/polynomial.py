"""A polynomial with matrices for coefficients, and a derivative that is cheap in reverse mode."""

import math
import operator
from collections.abc import Sequence
from functools import partial, reduce
from itertools import accumulate

import jax
import jax.numpy as jnp
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Array, Float

from jaxfuse._base import linalg as la
from jaxfuse._base.linalg import Matrix, Scalar


@jax.custom_jvp
def polynomial(terms: Float[Array, "count a b ..."], x: Scalar) -> Matrix:
    """terms[0] x + terms[1] x² + ..., by Horner's rule on every fourth term.

    One chain of multiplications would wait for itself, where four run side by side.
    """
    x = x[None, None]
    chains = [_horner(jnp.unstack(terms[k::4]), (x * x) * (x * x)) for k in range(4)]
    return _horner(chains, x) * x


def _horner(coefficients: Sequence[Array], x: Array) -> Array:
    return reduce(lambda rest, coefficient: rest * x + coefficient, reversed(coefficients))


def _powers(x: Scalar, count: int) -> Float[Array, "count ..."]:
    """1, x, x², ..., each as one product of a low power and a high one."""
    side = math.isqrt(count - 1) + 1
    low = list(accumulate([x] * side, operator.mul, initial=jnp.ones_like(x)))
    high = list(accumulate([low[-1]] * (side - 1), operator.mul, initial=low[0]))
    table = la.outer(jnp.stack(high), jnp.stack(low[:-1]))
    return table.reshape(-1, *x.shape)[:count]


@partial(polynomial.defjvp, symbolic_zeros=True)
def _polynomial_jvp(
    primals: tuple[Array, Array], tangents: tuple[Array, Array]
) -> tuple[Matrix, Matrix]:
    # Transposed, Horner's rule would become one sum over the lanes for each term.
    (terms, x), (term_changes, x_change) = primals, tangents
    powers = _powers(x, len(terms) + 1)
    weigh = partial(jnp.einsum, "kab...,k...->ab...", precision="highest")
    parts = []
    if not isinstance(term_changes, SymbolicZero):
        parts.append(weigh(term_changes, powers[1:]))
    if not isinstance(x_change, SymbolicZero):
        slopes = terms * (la.positions(terms) + 1).astype(terms.dtype)
        parts.append(weigh(slopes, powers[:-1]) * x_change[None, None])
    return polynomial(terms, x), sum(parts[1:], parts[0])
