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
from jax.flatten_util import ravel_pytree
from jaxtyping import Array

from jaxfuse._base import linalg as la
from jaxfuse._base.types import Tree
from jaxfuse._estimate.approximate.nonlinear.linearise import Step, System, Tangent
from jaxfuse._estimate.approximate.nonlinear.rounds import Path, Settled, search
from jaxfuse._estimate.approximate.nonlinear.rows import Row

DIRECTIONS = 12  # That the linear solver remembers.
FEW = 40  # Parameters of a differential equation, up to which forward mode is the cheaper.


@eqx.filter_custom_jvp
def settled(system: System, rows: Row) -> Settled:
    """`search`, with a derivative. The system's functions must close over nothing."""
    return search(system.without_reverse_mode(), rows)


@settled.def_jvp
def _settled_jvp(given: tuple[System, Row], changes: tuple[System, Row]) -> tuple[Settled, Settled]:
    system, found = given[0], settled(*given)
    x, scale = found.tangent.x, found.scale
    moves = jax.tree.map(lambda _, change: change is not None, given, changes)
    moving, held = eqx.partition(given, moves)

    def each_row(method: Callable[..., Tree], moving: tuple[System, Row], x: Path) -> Tree:
        system, rows = eqx.combine(moving, held)
        return system.each(lambda row, x: method(system, row, x), rows, x)

    def slopes(method: Callable[..., Tree]) -> tuple[Tree, Callable[[Path], Tree]]:
        """How its results change with x held, and how they change with x."""
        direct = jax.jvp(lambda moving: each_row(method, moving, x), (moving,), (changes,))[1]
        return direct, jax.linearize(lambda x: each_row(method, moving, x), x)[1]

    def mean(moving: tuple[System, Row], tangent: Tangent) -> Path:
        system, rows = eqx.combine(moving, held)
        return system.smoothed("means", rows, tangent)[0]

    sensor, sensor_by_state = slopes(System.sensor)
    step, step_by_state = _slopes_of_flow(given, changes, x) or slopes(System.step)

    def by_state(shift: Path) -> Tangent:
        return Tangent(shift, step_by_state(shift), sensor_by_state(shift))

    direct = Tangent(jnp.zeros_like(x), step, sensor)
    pushed = jax.jvp(mean, (moving, found.tangent), (changes, direct))[1]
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


def _slopes_of_flow(
    given: tuple[System, Row], changes: tuple[System, Row], x: Path
) -> tuple[Step, Callable[[Path], Step]] | None:
    """The steps' slopes by forward mode, if they solve an equation that few numbers move.

    Reverse mode through a solver takes several times as long to compile.
    """
    (system, rows), (change, moved) = given, changes

    def parts(one: System) -> tuple[object, object]:
        return one.model.dynamics, one.model.Q

    moves = jax.tree.map(lambda _, change: change is not None, parts(system), parts(change))
    moving, held = eqx.partition(parts(system), moves)
    numbers, unflatten = ravel_pytree(moving)
    timed = jax.tree.leaves((moved.t, moved.length, moved.u, moved.ramp))
    if not system.model.continuous or len(numbers) > FEW or timed:
        return None

    def step(both: Array, row: Row) -> Step:
        own = eqx.combine(unflatten(both[x.shape[1] :].astype(numbers.dtype)), held)
        return eqx.tree_at(parts, system.without_reverse_mode(), own).step(row, both[: x.shape[1]])

    def beside(states: Path, numbers: Array) -> Array:
        return jnp.hstack([states, jnp.tile(numbers.astype(x.dtype), (len(x), 1))])

    slopes = system.each(jax.jacfwd(step), beside(x, numbers), rows)

    def along(states: Path, numbers: Array) -> Step:
        both = beside(states, numbers)
        return jax.tree.map(
            lambda J: jnp.einsum("r...k,rk->r...", J, both, precision="highest"), slopes
        )

    direct = along(jnp.zeros_like(x), ravel_pytree(parts(change))[0])
    return direct, lambda shift: along(shift, jnp.zeros_like(numbers))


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
