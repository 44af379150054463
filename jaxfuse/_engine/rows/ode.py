"""Solve a differential equation over one stretch of time, with diffrax.

diffrax is imported on first use, since models with constant coefficients never need it.
"""

from collections.abc import Callable
from typing import (
    TYPE_CHECKING,
    NamedTuple,
    TypeAlias,
    cast,
    get_origin,
)

import jax
import jax.numpy as jnp
from jax import lax
from jax.typing import ArrayLike
from jaxtyping import Array, Bool

from jaxfuse._base import checks
from jaxfuse._base import linalg as la
from jaxfuse._base.linalg import Scalar, Vector
from jaxfuse._base.types import Tree

if TYPE_CHECKING:
    from diffrax import AbstractAdaptiveSolver, AbstractAdaptiveStepSizeController

MAX_STEPS = 4096  # Between two rows, unless the user allows more.

# Takes the time, the share of the stretch that has gone by, and the state.
Field: TypeAlias = Callable[[Scalar, Scalar, Tree], Tree]


class Solver(NamedTuple):
    """The user's choices. None leaves one to us."""

    method: "AbstractAdaptiveSolver | None" = None
    controller: "AbstractAdaptiveStepSizeController | None" = None
    max_steps: int | None = None
    reverse: bool = True  # Without reverse mode, the solver compiles and runs faster.


def check_solver(
    solver: "AbstractAdaptiveSolver | None",
    controller: "AbstractAdaptiveStepSizeController | None",
    max_steps: int | None,
) -> Solver:
    if max_steps is not None:
        max_steps = checks.require_count("max_steps", max_steps)
    if solver is None and controller is None:
        return Solver(max_steps=max_steps)
    import diffrax

    if not isinstance(solver, diffrax.AbstractAdaptiveSolver | None):
        raise ValueError(
            "solver must be a diffrax solver with an error estimate, such as diffrax.Tsit5(), but "
            f"is {solver!r}."
        )
    if solver is not None and not _takes_one_ode_term(solver):
        raise ValueError(
            f"solver is {type(solver).__name__}, which needs an equation in several terms or with "
            "noise. Choose one for a plain ODE, such as diffrax.Tsit5(), or diffrax.Kvaerno5() if "
            "it is stiff."
        )
    adaptive = isinstance(controller, diffrax.AbstractAdaptiveStepSizeController | None)
    if not adaptive or isinstance(controller, diffrax.ClipStepSizeController):
        raise ValueError(
            "stepsize_controller must be adaptive and name no times, such as "
            "diffrax.PIDController(rtol=1e-6, atol=1e-6). Declare jumps on the model, with jumps=."
        )
    return Solver(solver, controller, max_steps)


def _takes_one_ode_term(solver: "AbstractAdaptiveSolver") -> bool:
    import diffrax

    form = get_origin(solver.term_structure) or solver.term_structure
    return isinstance(form, type) and issubclass(diffrax.ODETerm, form)


class Stretch(NamedTuple):
    """An interval, and the sorted times at which coefficients may jump.

    The solver runs on a clock of its own that starts at zero, so late times cost no digits. Its
    marks do not move with `length` or `jumps`; the speed of real time between them does, and that
    carries their gradients.
    """

    start: Scalar
    length: Scalar
    jumps: Vector | None

    @property
    def span(self) -> Scalar:
        return lax.stop_gradient(jnp.where(self.length > 0, self.length, 1))

    def edges(self) -> tuple[Vector, Vector]:
        """The ends and the jumps between them: as real times since the start, and as marks."""
        inner = jnp.zeros(0, self.span.dtype) if self.jumps is None else self.jumps - self.start
        # A jump within rounding of an end belongs to that end.
        slack = 256 * la.epsilon(inner) * self.span
        early, late = inner <= slack, inner >= self.length - slack
        real = jnp.where(early, 0, jnp.where(late, self.length, inner))
        marks = jnp.where(early, 0, jnp.where(late, self.span, lax.stop_gradient(inner)))
        return tuple(  # pyright: ignore[reportReturnType]
            jnp.pad(jnp.append(x, end), (1, 0))
            for x, end in ((real, self.length), (marks, self.span))
        )

    def clock(self, t: Scalar) -> Scalar:
        """The solver's time at the real time t."""
        return jnp.clip(jnp.interp(t - self.start, *self.edges()), 0, self.span)


def integrate(
    field: Field[Tree],
    first: Tree,
    stretch: Stretch,
    rate: Scalar,
    solver: Solver,
    dense: bool = False,
) -> tuple[Tree, Bool[Array, ""]]:
    """The state at the end, or with `dense` its whole path, and whether the solver got there.

    The state should be of order one, so that tolerances do not depend on units. `rate` is about
    the fastest in the equation, and sets the first step.
    """
    import diffrax

    span, (real, marks) = stretch.span, stretch.edges()
    inner = jnp.where(marks[1:-1] < span, marks[1:-1], 2 * span)
    limits = _limits(stretch, marks)

    def on_own_clock(s: ArrayLike, state: Tree, _: None) -> Tree:
        i = 0 if stretch.jumps is None else jnp.searchsorted(inner, s, side="right")
        speed = (real[i + 1] - real[i]) / (marks[i + 1] - marks[i])
        gone = real[i] + (s - marks[i]) * speed
        t = stretch.start + gone
        t = t + lax.stop_gradient(jnp.clip(t, limits[0][i], limits[1][i + 1]) - t)
        change = field(t, la.divide(gone, stretch.length, stretch.length > 0), state)
        return jax.tree.map(lambda leaf: leaf * speed, change)

    double = span.dtype == jnp.float64
    tolerance = 1e-10 if double else 1e-6
    controller = solver.controller or diffrax.PIDController(rtol=tolerance, atol=tolerance)
    if stretch.jumps is not None:
        jumps = jnp.where(inner > 0, inner, -span)
        controller = diffrax.ClipStepSizeController(controller, jump_ts=jumps)
    reach = lax.stop_gradient(rate * stretch.length)
    solution = diffrax.diffeqsolve(
        diffrax.ODETerm(on_own_clock),
        solver.method or (diffrax.Dopri8() if double else diffrax.Tsit5()),
        jnp.zeros_like(span),
        span,
        span / jnp.where(reach > 1, jnp.minimum(reach, 1e30), 1),
        first,
        saveat=diffrax.SaveAt(t1=True, dense=dense),
        stepsize_controller=controller,
        # DirectAdjoint is the only one with both forward and reverse mode.
        adjoint=diffrax.DirectAdjoint() if solver.reverse else diffrax.ForwardMode(),
        max_steps=solver.max_steps or MAX_STEPS,
        throw=False,
    )
    last = jax.tree.map(lambda leaf: leaf[0], solution.ys)
    finite = jnp.stack([jnp.isfinite(leaf).all() for leaf in jax.tree.leaves(last)]).all()
    solved = finite & (solution.result == diffrax.RESULTS.successful)
    if dense:
        return cast(Tree, solution.interpolation), solved
    return jax.tree.map(lambda new, old: jnp.where(solved, new, old), last, first), solved


def _limits(stretch: Stretch, marks: Vector) -> tuple[Vector, Vector]:
    """Just after and just before each edge, so that a coefficient is read on the right side."""
    times = stretch.start + jnp.minimum(marks, stretch.length)
    margin = 4 * la.epsilon(times) * (jnp.abs(stretch.start) + stretch.length)
    margin = margin + jnp.finfo(times.dtype).tiny
    return times + margin, times - margin
