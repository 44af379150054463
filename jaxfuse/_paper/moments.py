"""The mean and covariance of the state before any reading, and coefficients built from them."""

from collections.abc import Callable
from typing import TYPE_CHECKING, NamedTuple, cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.typing import ArrayLike, DTypeLike
from jaxtyping import Array, Float

from jaxfuse._base import checks
from jaxfuse._base import linalg as la
from jaxfuse._base.faults import NONE, Cause, fault, first_cause, first_fault, raise_on_fault
from jaxfuse._base.linalg import Matrix, Vector
from jaxfuse._base.pickles import storable
from jaxfuse._base.types import HostOrDevice
from jaxfuse._engine.problem import Layout
from jaxfuse._engine.rows.ode import MAX_STEPS, Solver, Stretch, integrate
from jaxfuse._engine.rows.system import screened
from jaxfuse._engine.rows.transition import fastest_rate
from jaxfuse._engine.rows.varying import Source, plain
from jaxfuse._engine.scan.start import proper_part
from jaxfuse._model.coefficients import Coefficient, widest_float
from jaxfuse._model.model import Model, frozen, has_functions, require_model, stacks_of, with_dtype
from jaxfuse._paper.normalise import is_definite, packed, packed_lyapunov, unpacked
from jaxfuse._record.clock import is_blurred

if TYPE_CHECKING:
    from diffrax import DenseInterpolation

_ROUNDINGS_OUTSIDE = 16  # A time this many roundings outside the span counts as inside it.
_FIRST_STEPS = 64  # The solver's first step is no longer than the span over this.


@storable
class Moment(NamedTuple):
    """The mean and covariance of the state at one time, before any reading."""

    mean: Vector
    P: Matrix


# Takes constant coefficients, the moment that they hold from and, in discrete time, the next.
Formula = Callable[[Model, Moment, Moment], dict[str, Array]]


@storable
class Moments(eqx.Module):
    """The state's moments at all times. They are NaN after a fault.

    A stationary model has only `first`. Otherwise a discrete one has a `stack` with an entry for
    each row, and a continuous one has the solver's `path` over `times`.
    """

    model: Model
    first: Moment
    stack: Moment | None = None
    times: Array | None = None
    path: "DenseInterpolation | None" = None

    @property
    def stationary(self) -> bool:
        return self.stack is None and self.path is None

    @property
    def grid(self) -> Array:
        """`times`, for code that runs only where there is a path."""
        assert self.times is not None
        return self.times

    @property
    def stretch(self) -> Stretch:
        jumps = [] if self.model.jumps is None else [self.model.jumps]
        jumps += [self.grid] if stacks_of(self.model) else []
        jumps = jnp.sort(jnp.concatenate(jumps)) if jumps else None
        return Stretch(self.grid[0], self.grid[-1] - self.grid[0], jumps)

    def entry(self, t: ArrayLike) -> Array:
        """Which entry of the model's stacks holds at t."""
        return jnp.maximum(jnp.searchsorted(self.grid, t, side="right") - 1, 0)

    def at(self, t: ArrayLike) -> Moment:
        """At a time, which is NaN outside `times`, or at a row in discrete time."""
        if self.stack is not None:
            return jax.tree.map(lambda x: x.at[t].get(mode="fill"), self.stack)
        if self.path is None:
            return self.first
        t = jnp.asarray(t)
        slack = _ROUNDINGS_OUTSIDE * la.epsilon(t) * jnp.abs(self.grid).max()
        inside = (t >= self.grid[0] - slack) & (t <= self.grid[-1] + slack)
        moment = self.unpack(self.path.evaluate(self.stretch.clock(t)))
        return jax.tree.map(lambda x: jnp.where(inside, x, jnp.nan), moment)

    def unpack(self, state: tuple[Array, Array]) -> Moment:
        """From the solver's variables, which are of order one."""
        scales = jnp.sqrt(la.diagonal(self.first.P))
        return Moment(self.first.mean + state[0] * scales, unpacked(state[1], scales))

    def derive(self, formula: Formula) -> dict[str, Coefficient]:
        """Coefficients by `formula`: constants, stacks or functions of t, like the moments."""
        if self.path is None:
            return cast(dict[str, Coefficient], _arrays(formula, self))
        names = eqx.filter_eval_shape(_at_time, formula, self, self.grid[0])
        return {name: cast(Coefficient, _Derived(self, formula, name)) for name in names}


@storable
class _Derived(eqx.Module):
    """One coefficient of a construction, as a function of t."""

    moments: Moments
    formula: Formula = eqx.field(static=True)
    name: str = eqx.field(static=True)

    def __call__(self, t: ArrayLike) -> Float[Array, "*coefficient"]:
        t = jnp.asarray(t, self.moments.grid.dtype)
        return _at_time(self.formula, self.moments, t)[self.name]


@eqx.filter_jit
def _at_time(formula: Formula, moments: Moments, t: Array) -> dict[str, Array]:
    now = moments.at(t)
    return formula(frozen(moments.model, t, moments.entry(t)), now, now)


@eqx.filter_jit
def _arrays(formula: Formula, moments: Moments) -> dict[str, Array]:
    if moments.stack is None:
        return formula(moments.model, moments.first, moments.first)

    def at_row(k: Array) -> dict[str, Array]:
        point = frozen(moments.model, jnp.zeros((), moments.first.P.dtype), k)
        return formula(point, moments.at(k), moments.at(k + 1))

    return jax.vmap(at_row)(jnp.arange(len(moments.stack.P) - 1))


def moments_of(model: Model, times: object, max_steps: int | None) -> Moments:
    """Check the arguments of a construction, and solve the Lyapunov equation."""
    require_model(model)
    if any(model.start.diffuse or ()):
        raise ValueError("prior is diffuse, so the state has no covariance P. Give Prior a cov.")
    max_steps = None if max_steps is None else checks.require_count("max_steps", max_steps)
    rows = {len(stack) for stack in stacks_of(model).values()}
    span = None  # The checked times, or the number of rows in discrete time.
    if times is not None:
        span = check_times(times) if model.continuous else _check_rows(times)
        count = span if isinstance(span, int) else len(span)
        if rows - {count}:
            raise ValueError(f"times has {count} rows, but the model's stacks have {min(rows)}.")
    elif rows and not model.continuous:
        span = min(rows)
    if not (rows or has_functions(model) or model.start.cov is not None):
        if model.start.mean is None:
            span = None  # The model is stationary.
    elif span is None:
        raise ValueError(
            "times is needed: the model varies, or its prior has a cov, so P changes with time. "
            "Pass the times of the rows, or their number for a DiscreteModel."
        )
    dtype = widest_float(model)
    if span is not None and not isinstance(span, int):
        span = resolved_times(span, dtype)
    elif max_steps is not None:
        raise ValueError("max_steps would be ignored: P needs no solver for this model. Drop it.")
    moments, code = _solve_lyapunov(with_dtype(model, dtype), span, max_steps)
    raise_on_fault(code, dtype)
    return moments


def check_times(given: object) -> HostOrDevice:
    times = checks.numbers("times", given)
    if times.ndim != 1 or len(times) < 2:
        raise ValueError(f"times has shape {times.shape}. Give two or more times in a 1-D array.")
    checks.require_finite("times", times)
    checks.refuse("times", times[1:] < times[:-1], "is later than the time after it. Sort them.")
    return times


def resolved_times(times: HostOrDevice, dtype: DTypeLike) -> Array:
    """Move times to the device, unless `dtype` is too rough to tell them apart."""
    if isinstance(times, np.ndarray):
        blurred = is_blurred(np.ptp(times), np.abs(times).max(), len(times), dtype)
        problem = (
            f"is too large for {dtype} to tell the rows apart. Count time from the first row, "
        )
        checks.refuse("times", blurred, problem + "or use float64.")
    return checks.to_jax(times)


def _check_rows(times: object) -> int:
    """The number of rows, which may also be given as the row numbers."""
    if checks.on_host(times) and (rows := np.asarray(times)).ndim == 1:
        times = len(rows) if np.array_equal(rows, np.arange(len(rows))) else times
    return checks.require_count("times (for a DiscreteModel, the row count)", times)


@eqx.filter_jit
def _solve_lyapunov(
    model: Model, times: Array | int | None, max_steps: int | None
) -> tuple[Moments, Array]:
    """The moments and a fault code. In discrete time, `times` is the number of rows."""
    source, dtype = Source(model, Solver()), widest_float(model)
    times = with_dtype(times, dtype)
    given = source.at(
        jnp.zeros((), dtype) if times is None or isinstance(times, int) else times[0], None
    )
    coefficients, code = screened(given, Layout(False, model.states, (), False, ()))
    start = model.start
    prior, prior_code = proper_part(
        start.mean, start.cov, start.diffuse, coefficients, model.continuous
    )
    moments = Moments(model, Moment(prior.mean[:, 0, 0], prior.cov[..., 0]))
    code = first_cause(first_cause(code, prior_code.reshape(())), _singular(moments.first.P[None]))
    if times is not None:
        discrete = isinstance(times, int)
        moments, later = _by_row(moments, times) if discrete else _dense(moments, times, max_steps)
        code = first_cause(code, later)
    first, stack = jax.tree.map(
        lambda x: jnp.where(code == NONE, x, jnp.nan), (moments.first, moments.stack)
    )
    return Moments(model, first, stack, moments.times, moments.path), code


def _singular(stack: Float[Array, "rows n n"]) -> Array:
    return first_fault(Cause.SINGULAR_STATE, ~jax.vmap(is_definite)(stack)[:, None])[0]


def _by_row(moments: Moments, rows: int) -> tuple[Moments, Array]:
    model, first = moments.model, moments.first

    def step(now: Moment, k: Array) -> tuple[Moment, Moment]:
        c = plain(Source(model, Solver()).at(jnp.zeros((), now.P.dtype), jnp.minimum(k, rows - 1)))
        P = la.symmetrise(la.sandwich(c.A, now.P) + c.Q)
        return Moment(la.matvec(c.A, now.mean) + c.G[:, 0], P), now

    stack = lax.scan(step, first, jnp.arange(rows + 1))[1]
    return Moments(model, first, stack), _singular(stack.P)


def _dense(moments: Moments, times: Array, max_steps: int | None) -> tuple[Moments, Array]:
    model, first = moments.model, moments.first
    moments, scales = Moments(model, first, None, times), jnp.sqrt(la.diagonal(first.P))

    def field(t: Array, _: object, state: tuple[Array, Array]) -> tuple[Array, Array]:
        c = plain(Source(model, Solver()).at(t, moments.entry(t)))
        mean, P = moments.unpack(state)
        return (la.matvec(c.A, mean) + c.G[:, 0]) / scales, packed_lyapunov(c.A, c.Q, P, scales)

    stretch, start = moments.stretch, (jnp.zeros_like(scales), packed(first.P, scales))
    rate = fastest_rate(field(times[0], None, start)[1]) + _FIRST_STEPS / stretch.span
    jumps = 0 if stretch.jumps is None else len(stretch.jumps)
    solver = Solver(max_steps=max_steps or MAX_STEPS + 2 * jumps)
    path, solved = integrate(field, start, stretch, rate, solver, dense=True)
    moments = Moments(model, first, None, times, cast("DenseInterpolation", path))
    code = first_cause(
        fault(Cause.TIMES, ~(jnp.diff(times) >= 0).all()), fault(Cause.SOLVER, ~solved)
    )
    return moments, first_cause(code, _singular(jax.vmap(moments.at)(times).P))
