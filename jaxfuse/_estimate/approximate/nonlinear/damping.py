"""Move a row's state as far along a Gauss-Newton step as its linearisation can be trusted."""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from jaxfuse._base import linalg as la
from jaxfuse._base.faults import NONE
from jaxfuse._estimate.approximate.nonlinear.linearise import System, Tangent
from jaxfuse._estimate.approximate.nonlinear.rows import Row
from jaxfuse._model.nonlinear import State

_SHARES = (1, 2**-1, 2**-2, 2**-3, 2**-5, 2**-7, 2**-10, 2**-14, 2**-20, 0)


def advance(
    system: System, row: Row, before: Tangent, move: State, scale: State, wanted: Bool[Array, ""]
) -> tuple[Tangent, Float[Array, ""]]:
    """The tangent at `before.x + share * move`, and that share. `before`, unless it is `wanted`.

    The share shrinks while a function is not finite there, or the row's readings fit much worse
    than the linearisation promised. `scale` is the state's standard deviation.
    """
    old, shares = before.sensor, jnp.array(_SHARES, move.dtype)
    variance = la.diagonal(system.R(old)) + la.matvec(old.C**2, scale**2)
    variance = variance if old.error is None else variance + old.error**2

    def squares(signal: Array) -> Array:
        miss = old.values - signal
        return la.divide((miss - system.turns(miss)) ** 2, variance, row.observed & (variance > 0))

    def misfit(signal: Array) -> Array:
        """Minus twice the log-density, but for a constant."""
        if row.families is None:
            return squares(signal).sum()
        own = -2 * row.families.log_density(signal + system.turns(row.values - signal))
        return jnp.where(row.families.active & row.observed, own, squares(signal)).sum()

    def attempt(carry: tuple[Tangent, Array, Array]) -> tuple[Tangent, Array, Array]:
        tries = carry[1]
        after = system.tangent(row, before.x + shares[tries] * move)
        expected = old.signal + shares[tries] * la.matvec(old.C, move)
        promised = jnp.maximum((squares(expected) - squares(old.signal)).sum(), 0)
        worse = misfit(after.sensor.signal) - misfit(old.signal) > 1 + 2 * promised
        failed = system.fault(row, after.step, after.sensor) != NONE
        return after, tries + 1, (worse | failed) & (shares[tries] * abs(move).max() > 0)

    after, tries, _ = lax.while_loop(
        lambda carry: carry[2], attempt, (before, jnp.int32(0), wanted)
    )
    return after, shares[jnp.maximum(tries - 1, 0)]
