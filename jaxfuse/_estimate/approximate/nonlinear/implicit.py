"""The derivative of the smoother's fixed point, by the implicit function theorem.

A round takes the path x to the smoothed mean g(x) of the model linearised at x. Where x = g(x), a
change of the model or the readings moves x by (I - g')⁻¹ times what it moves g by. No round is
differentiated, and g' keeps the second derivatives that Gauss-Newton drops.
"""

from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from jaxfuse._base import linalg as la
from jaxfuse._estimate.approximate.nonlinear.linearise import Step, System, Tangent
from jaxfuse._estimate.approximate.nonlinear.rounds import Path, Settled, search
from jaxfuse._estimate.approximate.nonlinear.rows import Row

DIRECTIONS = 12  # That the linear solver remembers.


@eqx.filter_custom_jvp
def settled(system: System, rows: Row) -> Settled:
    """`search`, with a derivative. The system's functions must close over nothing."""
    return search(system.without_reverse_mode(), rows)


@settled.def_jvp
def _settled_jvp(given: tuple[System, Row], changes: tuple[System, Row]) -> tuple[Settled, Settled]:
    (system, rows), found = given, settled(*given)
    x, scale = found.tangent.x, found.scale
    moves = jax.tree.map(lambda _, change: change is not None, given, changes)
    moving, held = eqx.partition(given, moves)

    def touching(moving: tuple[System, Row]) -> Tangent:
        system, rows = eqx.combine(moving, held)
        return system.each(system.tangent, rows, x)

    def mean(moving: tuple[System, Row], tangent: Tangent) -> Path:
        system, rows = eqx.combine(moving, held)
        return system.smoothed("means", rows, tangent)[0]

    direct = jax.jvp(touching, (moving,), (changes,))[1]
    pushed = jax.jvp(mean, (moving, found.tangent), (changes, direct))[1]
    by_state = _slope_in_states(system, rows, x)
    by_tangent = jax.linearize(lambda tangent: mean(moving, tangent), found.tangent)[1]

    def operator(shift: Path) -> Path:
        return shift - by_tangent(by_state(shift * scale)) / scale

    def solve(apply: Callable[[Path], Path], target: Path) -> Path:
        return _least_residual(
            apply, target, jnp.where(found.converged, system.model.max_rounds, 0)
        )

    shift = lax.custom_linear_solve(operator, pushed / scale, solve, solve)
    tangent = jax.tree.map(jnp.add, direct, by_state(shift * scale))
    return found, Settled(tangent, jnp.zeros_like(scale), None, None)  # pyright: ignore[reportArgumentType]


def _slope_in_states(system: System, rows: Row, x: Path) -> Callable[[Path], Tangent]:
    """How the tangent changes with x. A differential equation is solved for that only once."""
    if not system.model.continuous:
        return jax.linearize(lambda x: system.each(system.tangent, rows, x), x)[1]
    slopes: Step = system.each(jax.jacfwd(system.step, 1), rows, x)
    sensor = jax.linearize(lambda x: system.each(system.sensor, rows, x), x)[1]

    def linear(shift: Path) -> Tangent:
        def along(slope: Array) -> Array:
            return jnp.einsum("r...n,rn->r...", slope, shift, precision="highest")

        return Tangent(shift, jax.tree.map(along, slopes), sensor(shift))

    return linear


def _least_residual(apply: Callable[[Path], Path], target: Path, limit: Array) -> Path:
    """Solve `apply(x) = target` by truncated conjugate residuals. NaN after `limit` steps."""
    size = abs(target).max()
    target = la.divide(target, size, size > 0)
    allowed = la.epsilon(target) ** 1.25 * (target**2).sum()

    def goes_on(carry: tuple[Array, ...]) -> Array:
        return ((carry[1] ** 2).sum() > allowed) & (carry[-1] < limit)

    def one_step(carry: tuple[Array, ...]) -> tuple[Array, ...]:
        x, left, pairs, count = carry  # Each pair is a direction and its image, of length one.
        pair = jnp.stack([left, apply(left)])
        overlaps = jnp.tensordot(pairs[:, 1], pair[1], 2, precision="highest")
        pair = pair - jnp.tensordot(overlaps, pairs, 1, precision="highest")
        pair = pair * lax.rsqrt((pair[1] ** 2).sum())
        amount, pairs = (pair[1] * left).sum(), pairs.at[count % DIRECTIONS].set(pair)
        return x + amount * pair[0], left - amount * pair[1], pairs, count + 1

    first = (
        0 * target,
        target,
        jnp.zeros((DIRECTIONS, 2, *target.shape), target.dtype),
        jnp.int32(0),
    )
    x, left, _, _ = lax.while_loop(goes_on, one_step, first)
    return jnp.where((left**2).sum() <= allowed, x * size, jnp.nan)
