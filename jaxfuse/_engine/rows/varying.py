"""Coefficients that are functions of t: their values at the rows, and the steps between."""

from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
from jax import lax
from jax.typing import DTypeLike
from jaxtyping import Array, Bool, Float, Int

from jaxfuse._base import linalg as la
from jaxfuse._base.faults import Cause, earliest, first_fault
from jaxfuse._base.linalg import Matrix, Scalar, Vector
from jaxfuse._base.loop import Index, checkpointed, repeat
from jaxfuse._base.types import Tree
from jaxfuse._engine.problem import Layout
from jaxfuse._engine.rows.matrices import matrices_of
from jaxfuse._engine.rows.ode import Solver, Stretch, integrate
from jaxfuse._engine.rows.system import Coefficients, coefficients_of, generator_of
from jaxfuse._engine.rows.transition import Generator, Transition, fastest_rate
from jaxfuse._model.model import Model, frozen, input_count

Flag: TypeAlias = Bool[Array, ""]

SOLVED_AT_ONCE = 64  # Rows solved side by side. Each waits for the slowest, so not too many.


class Source(NamedTuple):
    """A model that can be read at any time, and how to solve its equations."""

    model: Model
    solver: Solver

    def matrices(self, t: Scalar, entry: Index | None) -> dict[str, Float[Array, "1 _a _b"]]:
        """Functions at t and stacks at `entry`, named as in a `Problem`."""
        return matrices_of(jnp, frozen(self.model, t, entry), t.dtype)

    def at(self, t: Scalar, entry: Index | None) -> Coefficients:
        """The same with one row and one lane."""
        given = {name: x[..., None] for name, x in self.matrices(t, entry).items()}
        return coefficients_of(given, input_count(self.model))

    def jumps(self, dtype: DTypeLike) -> Vector | None:
        return None if self.model.jumps is None else self.model.jumps.astype(dtype)


def plain(tree: Tree) -> Tree:
    """Without the axes of one row and one lane."""
    return jax.tree.map(lambda leaf: leaf[..., 0, 0], tree)


class Steps(NamedTuple):
    """The step that leads to each row. That to the first has no length."""

    start: Float[Array, "..."]
    length: Float[Array, "..."]
    entry: Int[Array, "..."]  # In the model's stacks.


def transitions(
    source: Source, steps: Steps, layout: Layout
) -> tuple[Transition, Int[Array, " 1"]]:
    """The step to each row of one path, with rows first, and the fault."""
    count = len(steps.start)
    # An implicit solver of the user's would call LAPACK, which must not be batched.
    batch = min(count, SOLVED_AT_ONCE) if source.solver.method is None else 1
    batches = -(-count // batch)

    def one_step(step: Steps) -> tuple[Transition, Flag, Flag]:
        return _transition(source, step, layout)

    def one_batch(going: Flag, steps: Steps) -> tuple[Flag, tuple[Transition, Array, Array]]:
        steps = steps._replace(length=jnp.where(going, steps.length, 0))
        transition, solved, valid = checkpointed(jax.vmap(one_step), steps)
        return going & solved.all(), (transition, solved, valid)

    padding = (0, batches * batch - count)
    steps = Steps(jnp.pad(steps.start, padding, "edge"), *(jnp.pad(x, padding) for x in steps[1:]))
    steps = jax.tree.map(lambda leaf: leaf.reshape(batches, batch), steps)
    results = lax.scan(one_batch, jnp.array(True), steps)[1]
    transition, solved, valid = jax.tree.map(
        lambda x: x.reshape(batches * batch, *x.shape[2:])[:count], results
    )
    solved, valid = solved[:, None], valid[:, None]
    gave_up = first_fault(Cause.SOLVER, ~jnp.roll(solved, -1, 0))
    return transition, earliest(gave_up, first_fault(Cause.NOISE, solved & ~valid))


def _transition(source: Source, step: Steps, layout: Layout) -> tuple[Transition, Flag, Flag]:
    """The transition matrix, the Lyapunov equation and the response to inputs, over one step.

    Also whether the solver got through, and whether the noise was a covariance on the way.
    """

    def generator(t: Scalar) -> Generator:
        return plain(generator_of(source.at(t, step.entry), layout))

    shares = jnp.linspace(0.001, 0.999, 6, dtype=step.start.dtype)
    samples = lax.stop_gradient(jax.vmap(generator)(step.start + shares * step.length))
    typical = Generator(*(jnp.abs(sample).max(0) for sample in samples))
    rate = fastest_rate(typical.A)
    scales = transition_scales(
        typical, lax.stop_gradient(jnp.minimum(step.length, 1 / rate)), layout.linear
    )
    n, inputs = typical.G.shape

    def unpack(state: Matrix) -> Transition:
        return Transition(*jnp.split(state, [n, 2 * n, 2 * n + inputs], 1))

    def field(t: Scalar, share: Scalar, state: Matrix) -> Matrix:
        A, Q, G = generator(t)
        F, W, driven, ramp = unpack(la.matmul(A, state * scales))
        blocks = [F, W + W.T + la.symmetrise(Q), driven + G]
        return jnp.concatenate([*blocks, ramp + G * share] if layout.linear else blocks, 1) / scales

    first = jnp.eye(*scales.shape, dtype=scales.dtype) / scales
    stretch = Stretch(step.start, step.length, source.jumps(scales.dtype))
    last, solved = integrate(field, first, stretch, rate, source.solver)
    transition = unpack(last * scales)
    valid = la.is_covariance(jnp.moveaxis(samples.Q, 0, -1)).all()
    valid &= (la.diagonal(unpack(last).W) > -1e-3).all()
    return transition._replace(W=la.symmetrise(transition.W)), solved, valid


def transition_scales(typical: Generator, time: Scalar, linear: bool) -> Matrix:
    """A rough size for each entry of [F, W, G, ramp], in its own units."""
    A, Q, G = typical
    eye = la.eye_like(A)

    def longer(index: Index, F: Matrix) -> Matrix:
        return eye + la.matmul(A, F) * (time / jnp.asarray(len(A) - index, A.dtype))

    F = repeat(len(A), longer, eye)
    spread, driven = jnp.sqrt(la.diagonal(la.sandwich(F, Q)) * time), la.matmul(F, G) * time
    scales = jnp.concatenate([F, la.outer(spread, spread), *[driven] * (1 + linear)], 1)
    return jnp.where(scales > jnp.finfo(A.dtype).tiny / la.epsilon(A), scales, 1)
