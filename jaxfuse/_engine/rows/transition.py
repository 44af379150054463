"""Exact steps of a linear system with constant coefficients."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from jaxfuse._base import linalg as la
from jaxfuse._base.binary import exponent, power_of_two
from jaxfuse._base.linalg import Matrix, Scalar
from jaxfuse._base.loop import Index, repeat, repeat_each, scan
from jaxfuse._engine.rows.polynomial import polynomial


class Generator(NamedTuple):
    """ds = (A s + G u) dt + noise of covariance Q dt. The first input is the constant 1."""

    A: Matrix
    Q: Matrix
    G: Matrix


class Transition(NamedTuple):
    """s' = F s + G u + ramp (u' - u) + noise of covariance W."""

    F: Matrix
    W: Matrix
    G: Matrix
    ramp: Matrix


class TaylorSeries(NamedTuple):
    """The Taylor series of a transition, which steps of any length can share."""

    rate: Scalar
    unit: Scalar  # The step that `terms` are for.
    terms: Float[Array, "count n _width ..."]  # Of F - I, W, G and the ramp, side by side.


def discretise(generator: Generator, step: Scalar, linear: bool) -> Transition:
    """A Taylor step short enough for the series, then doubling.

    Unlike one Van Loan exponential, this stays right over long steps of stiff systems.
    """
    return evaluate(expand(generator, step, linear), step, linear)


def expand(generator: Generator, step: Scalar, linear: bool) -> TaylorSeries:
    """The series for steps up to the longest of those given."""
    rate = fastest_rate(generator.A)
    shared = tuple(axis for axis, size in enumerate(rate.shape) if size == 1)
    longest = lax.stop_gradient(jnp.max(step, shared, keepdims=True))
    unit = jnp.minimum(longest, _SERIES[step.dtype.name][0] / rate)
    unit = jnp.where(unit > 0, unit, 1)
    unit = power_of_two(exponent(unit) + 1, unit.dtype)  # So no lane changes another's rounding.
    return TaylorSeries(rate, unit, _terms(generator, unit, linear))


def evaluate(series: TaylorSeries, step: Scalar, linear: bool) -> Transition:
    reach = lax.stop_gradient(series.rate * step / _SERIES[step.dtype.name][0])
    doublings = jnp.maximum(exponent(reach) + 1, 0)
    extra = _CHAIN_DOUBLINGS if series.terms.shape[1] > _CHAIN else 0
    doublings = doublings + extra
    share = jnp.where(doublings <= 64, power_of_two(-doublings, step.dtype), jnp.nan)
    short = polynomial(series.terms, step * share / series.unit)
    change = repeat_each(_double, doublings, _unpack(short, linear))
    return change._replace(F=change.F + la.eye_like(change.F), W=la.symmetrise(change.W))


def repeated(generator: Generator, counts: Scalar) -> Transition:
    """Discrete dynamics applied so many times with their input held, by binary powering."""

    def one_bit(carry: tuple[Generator, Generator, Scalar]) -> tuple[Generator, Generator, Scalar]:
        so_far, power, left = carry
        odd, more = (left % 2 == 1)[None, None], (left > 1)[None, None]
        so_far = jax.tree.map(partial(jnp.where, odd), _then(so_far, power), so_far)
        return so_far, jax.tree.map(partial(jnp.where, more), _then(power, power), power), left // 2

    A, Q, G = generator
    lanes = np.broadcast_shapes(counts.shape, *(x.shape[2:] for x in generator))
    both = Generator(la.eye_like(A), jnp.zeros_like(Q), jnp.zeros_like(G)), generator
    both = jax.tree.map(lambda x: jnp.broadcast_to(x, x.shape[:2] + lanes), both)
    counts = jnp.broadcast_to(lax.stop_gradient(counts), lanes)
    A, Q, G = repeat_each(one_bit, jnp.maximum(exponent(counts) + 1, 0), (*both, counts))[0]
    return Transition(A, Q, G, G[:, :0])


def _then(first: Generator, second: Generator) -> Generator:
    """Two discrete steps in a row."""
    A, Q, G = second
    noise = la.symmetrise(la.sandwich(A, first.Q)) + Q
    return Generator(la.matmul(A, first.A), noise, la.matmul(A, first.G) + G)


def settle(generator: Generator, continuous: bool) -> tuple[Transition, Bool[Array, "..."]]:
    """The step of infinite length, and whether the system is stable enough to have one."""
    A, Q, G = generator
    if continuous:
        rate = fastest_rate(A)
        step = la.divide(jnp.full_like(rate, 0.5), rate, rate > 0)
        change = _unpack(_terms(generator, step, False)[::-1].sum(0), False)
    else:
        change = Transition(A - la.eye_like(A), Q, G, G[:, :0])

    def size(change: Transition) -> Scalar:
        F = change.F + la.eye_like(A)
        return la.total(la.total(jnp.abs(F * la.transpose(F))))  # The same in any units.

    def double(change: Transition, _: None) -> tuple[Transition, None]:
        growing = (size(change) > 1 / la.epsilon(A))[None, None]
        return jax.tree.map(partial(jnp.where, growing), change, _double(change)), None

    # More doublings would let rounding error pass for damping.
    change, _ = scan(double, change, None, length=jnp.finfo(A.dtype).nmant - 1)
    return change._replace(W=la.symmetrise(change.W)), size(change) < 1000 * la.epsilon(A)


def fastest_rate(A: Matrix) -> Scalar:
    """‖A¹⁶‖ ^ (1/16): it bounds the eigenvalues like a norm, but barely depends on units."""

    def normalise(power: Matrix) -> tuple[Matrix, Scalar]:
        norm = jnp.max(la.total(jnp.abs(power)), 0)
        return power / jnp.where(norm > 0, norm, 1)[None, None], jnp.log(norm)

    def square(index: Index, carry: tuple[Matrix, Scalar]) -> tuple[Matrix, Scalar]:
        power, log_norm = normalise(carry[0])
        return la.matmul(power, power), 2 * carry[1] + log_norm

    start = lax.stop_gradient(A)
    _, log_norm = repeat(5, square, (start, jnp.zeros_like(start[0, 0])))
    return jnp.exp(log_norm / 16)


# Through a chain of k integrators, an entry of W starts at power 2 k - 1 of the step. The series
# has terms for chains up to this long, and extra doublings build up the far end of a longer one.
_CHAIN, _CHAIN_DOUBLINGS = 6, 6
_SERIES = {"float64": (2.0, 32), "float32": (0.5, 10)}  # The longest step × rate, and its terms.


def _terms(generator: Generator, step: Scalar, linear: bool) -> Float[Array, "count n _width ..."]:
    A, Q, G = generator
    n, scaled = len(A), A * step[None, None]
    count = _SERIES[A.dtype.name][1] + 2 * (min(n, _CHAIN) - 1)

    def next_term(term: Matrix, order: Scalar) -> tuple[Matrix, Matrix]:
        F, W, G, _ = _unpack(la.matmul(scaled, term) / (order + 1), False)
        ramp = term[:, 2 * n :] / (order + 1)
        following = la.join([F, W + la.transpose(W), G], 1)
        return following, la.join([term, ramp], 1) if linear else term

    first = la.join([A, Q, G], 1) * step[None, None]
    return scan(next_term, first, jnp.arange(1, count + 1, dtype=A.dtype), length=count)[1]


def _double(change: Transition) -> Transition:
    """Two steps in a row. Carrying F - I in place of F keeps the digits of slow modes."""
    D, W, G, ramp = change
    FW = W + la.matmul(D, W)
    return Transition(
        F=2 * D + la.matmul(D, D),
        W=W + FW + la.matmul(FW, la.transpose(D)),
        G=2 * G + la.matmul(D, G),
        ramp=ramp + (la.matmul(D, ramp) + G) * 0.5 if ramp.size else ramp,
    )


def _unpack(packed: Matrix, linear: bool) -> Transition:
    n, width = packed.shape[:2]
    inputs = (width - 2 * n) // (2 if linear else 1)
    return Transition(*jnp.split(packed, np.cumsum([n, n, inputs]).tolist(), 1))
