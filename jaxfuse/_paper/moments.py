"""The mean and covariance of the state before any reading, and coefficients built from them."""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jaxfuse._base import checks
from jaxfuse._base import linalg as la
from jaxfuse._base.faults import NONE, Cause, fault, first_cause, first_fault, raise_on_fault
from jaxfuse._base.linalg import Matrix, Vector
from jaxfuse._base.pickles import storable
from jaxfuse._engine.rows.ode import MAX_STEPS, Solver, Stretch, integrate
from jaxfuse._engine.rows.start import proper_part
from jaxfuse._engine.rows.system import Layout, screened
from jaxfuse._engine.rows.transition import fastest_rate
from jaxfuse._engine.rows.varying import Source, plain
from jaxfuse._model.coefficients import widest_float
from jaxfuse._model.model import Model, frozen, has_functions, require_model, stacks_of, with_dtype
from jaxfuse._paper.normalise import is_definite, packed, packed_lyapunov, unpacked
from jaxfuse._record.clock import is_blurred


@storable
class Moment(NamedTuple):
    mean: Vector
    P: Matrix


# Takes constant coefficients, the moment that they hold from and, in discrete time, the next.
Formula = Callable[[Model, Moment, Moment], dict[str, Any]]


@storable
class Moments(eqx.Module):
    """One moment if stationary, a stack in discrete time, or else a path. NaN after a fault."""

    model: Model
    first: Moment
    stack: Moment | None = None
    times: Any = None
    path: Any = None

    @property
    def stationary(self) -> bool:
        return self.stack is None and self.path is None

    @property
    def stretch(self) -> Stretch:
        jumps = [] if self.model.jumps is None else [self.model.jumps]
        jumps += [self.times] if stacks_of(self.model) else []
        jumps = jnp.sort(jnp.concatenate(jumps)) if jumps else None
        return Stretch(self.times[0], self.times[-1] - self.times[0], jumps)

    def entry(self, t: Any) -> Any:
        return jnp.maximum(jnp.searchsorted(self.times, t, side="right") - 1, 0)

    def at(self, t: Any) -> Moment:
        """At a time, which is NaN outside `times`, or at a row in discrete time."""
        if self.stack is not None:
            return jax.tree.map(lambda x: x.at[t].get(mode="fill"), self.stack)
        if self.path is None:
            return self.first
        slack = 16 * la.epsilon(t) * jnp.abs(self.times).max()
        inside = (t >= self.times[0] - slack) & (t <= self.times[-1] + slack)
        moment = self.unpack(self.path.evaluate(self.stretch.clock(t)))
        return jax.tree.map(lambda x: jnp.where(inside, x, jnp.nan), moment)

    def unpack(self, state: Any) -> Moment:
        scales = jnp.sqrt(la.diagonal(self.first.P))
        return Moment(self.first.mean + state[0] * scales, unpacked(state[1], scales))

    def derive(self, formula: Formula) -> dict[str, Any]:
        """Coefficients by `formula`: constants, stacks or functions of t, like the moments."""
        if self.path is None:
            return _arrays(formula, self)
        names = eqx.filter_eval_shape(_at_time, formula, self, self.times[0])
        return {name: _Derived(self, formula, name) for name in names}


@storable
class _Derived(eqx.Module):
    """One coefficient of a construction, as a function of t."""

    moments: Moments
    formula: Formula = eqx.field(static=True)
    name: str = eqx.field(static=True)

    def __call__(self, t: Any) -> Float[Array, "..."]:
        t = jnp.asarray(t, self.moments.times.dtype)
        return _at_time(self.formula, self.moments, t)[self.name]


@eqx.filter_jit
def _at_time(formula: Formula, moments: Moments, t: Any) -> dict[str, Any]:
    now = moments.at(t)
    return formula(frozen(moments.model, t, moments.entry(t)), now, now)


@eqx.filter_jit
def _arrays(formula: Formula, moments: Moments) -> dict[str, Any]:
    if moments.stack is None:
        return formula(moments.model, moments.first, moments.first)

    def at_row(k: Any) -> dict[str, Any]:
        point = frozen(moments.model, jnp.zeros((), moments.first.P.dtype), k)
        return formula(point, moments.at(k), moments.at(k + 1))

    return jax.vmap(at_row)(jnp.arange(len(moments.stack.P) - 1))


def moments_of(model: Any, times: Any, max_steps: Any) -> Moments:
    """Check the arguments of a construction, and solve the Lyapunov equation."""
    require_model(model)
    if any(model.start.diffuse or ()):
        raise ValueError("prior is diffuse, so the state has no covariance P. Give Prior a cov.")
    max_steps = None if max_steps is None else checks.require_count("max_steps", max_steps)
    rows = {len(stack) for stack in stacks_of(model).values()}
    if times is not None:
        times = check_times(times) if model.continuous else _check_rows(times)
        count = len(times) if model.continuous else times
        if rows - {count}:
            raise ValueError(f"times has {count} rows, but the model's stacks have {min(rows)}.")
    elif rows and not model.continuous:
        times = min(rows)
    if not (rows or has_functions(model) or model.start.cov is not None):
        if model.start.mean is None or times is None:
            times = None
    elif times is None:
        raise ValueError(
            "times is needed: the model varies, or its prior has a cov, so P changes with time. "
            "Pass the times of the rows, or their number for a DiscreteModel."
        )
    dtype, solved = widest_float(model), model.continuous and times is not None
    if max_steps is not None and not solved:
        raise ValueError("max_steps would be ignored: P needs no solver for this model. Drop it.")
    times = resolved_times(times, dtype) if solved else times
    moments, code = _solve(with_dtype(model, dtype), times, max_steps)
    raise_on_fault(code, dtype)
    return moments


def check_times(times: Any) -> Any:
    times = checks.numbers("times", times)
    if times.ndim != 1 or len(times) < 2:
        raise ValueError(f"times has shape {times.shape}. Give two or more times in a 1-D array.")
    checks.require_finite("times", times)
    checks.refuse("times", times[1:] < times[:-1], "is later than the time after it. Sort them.")
    return times


def resolved_times(times: Any, dtype: Any) -> Any:
    """On the device, where they are held in `dtype` alone."""
    if isinstance(times, np.ndarray):
        blurred = is_blurred(np.ptp(times), np.abs(times).max(), len(times), dtype)
        problem = (
            f"is too large for {dtype} to tell the rows apart. Count time from the first row, "
        )
        checks.refuse("times", blurred, problem + "or use float64.")
    return checks.to_jax(times)


def _check_rows(times: Any) -> int:
    if np.ndim(times) == 1 and np.array_equal(times, np.arange(len(times))):
        times = len(times)
    return checks.require_count("times (for a DiscreteModel, the row count)", times)


@eqx.filter_jit
def _solve(model: Model, times: Any, max_steps: int | None) -> tuple[Moments, Any]:
    source, dtype = Source(model, Solver()), widest_float(model)
    timed = model.continuous and times is not None
    times = with_dtype(times, dtype)
    given = source.at(times[0] if timed else jnp.zeros((), dtype), None)
    coefficients, code = screened(given, Layout(False, model.states, (), False, ()))
    prior, prior_code = proper_part(model.start, coefficients, model.continuous)
    moments = Moments(model, Moment(prior.mean[:, 0, 0], prior.cov[..., 0]))
    code = first_cause(first_cause(code, prior_code.reshape(())), _singular(moments.first.P[None]))
    if times is not None:
        moments, later = _path(moments, times, max_steps) if timed else _stack(moments, times)
        code = first_cause(code, later)
    first, stack = jax.tree.map(
        lambda x: jnp.where(code == NONE, x, jnp.nan), (moments.first, moments.stack)
    )
    return Moments(model, first, stack, moments.times, moments.path), code


def _singular(stack: Float[Array, "rows n n"]) -> Any:
    return first_fault(Cause.SINGULAR_STATE, ~jax.vmap(is_definite)(stack)[:, None])[0]


def _stack(moments: Moments, rows: int) -> tuple[Moments, Any]:
    model, first = moments.model, moments.first

    def step(now: Moment, k: Any) -> tuple[Moment, Moment]:
        c = plain(Source(model, Solver()).at(jnp.zeros((), now.P.dtype), jnp.minimum(k, rows - 1)))
        P = la.symmetrise(la.sandwich(c.A, now.P) + c.Q)
        return Moment(la.matvec(c.A, now.mean) + c.G[:, 0], P), now

    stack = lax.scan(step, first, jnp.arange(rows + 1))[1]
    return Moments(model, first, stack), _singular(stack.P)


def _path(moments: Moments, times: Any, max_steps: int | None) -> tuple[Moments, Any]:
    model, first = moments.model, moments.first
    moments, scales = Moments(model, first, None, times), jnp.sqrt(la.diagonal(first.P))

    def field(t: Any, _: Any, state: Any) -> Any:
        c = plain(Source(model, Solver()).at(t, moments.entry(t)))
        mean, P = moments.unpack(state)
        return (la.matvec(c.A, mean) + c.G[:, 0]) / scales, packed_lyapunov(c.A, c.Q, P, scales)

    stretch, start = moments.stretch, (jnp.zeros_like(scales), packed(first.P, scales))
    rate = fastest_rate(field(times[0], None, start)[1]) + 64 / stretch.span
    jumps = 0 if stretch.jumps is None else len(stretch.jumps)
    solver = Solver(max_steps=max_steps or MAX_STEPS + 2 * jumps)
    path, solved = integrate(field, start, stretch, rate, solver, dense=True)
    moments = Moments(model, first, None, times, path)
    code = first_cause(
        fault(Cause.TIMES, ~(jnp.diff(times) >= 0).all()), fault(Cause.SOLVER, ~solved)
    )
    return moments, first_cause(code, _singular(jax.vmap(moments.at)(times).P))


def apply_at(
    moments: Moments, matrix: Callable[[Matrix], Matrix], x: Any, t: Any, shift: int
) -> Array:
    """`matrix(P) x` for states at the times t, or at the rows. P is taken `shift` rows later."""
    x, n = checks.numbers("the state", x), len(moments.first.mean)
    t = None if t is None else checks.numbers("t", t)
    if moments.stationary:
        t = 0
    elif t is None:
        t = moments.times if moments.stack is None else np.arange(len(moments.stack.P) - 1)
    elif moments.stack is not None:
        checks.refuse("t", (t < 0) | (t % 1 != 0), "must be a row number.")
    t = jnp.asarray(t).astype(moments.first.P.dtype if moments.stack is None else jnp.int32)
    if x.shape[-t.ndim - 1 :] != (*t.shape, n):
        raise ValueError(
            f"the state has shape {x.shape}, which must end in {(*t.shape, n)}. Give one state for "
            "each row, or pass their times as t."
        )
    matrices = _matrices(moments, matrix, t + shift)
    if checks.on_host(matrices):
        outside = np.isnan(np.asarray(matrices)).any((-2, -1))
        checks.refuse("t", outside, "lies outside the times that this was built for.")
    x = jnp.asarray(x).astype(matrices.dtype)
    return jnp.sum(matrices[(None,) * (x.ndim - t.ndim - 1)] * x[..., None, :], -1)


@eqx.filter_jit
def _matrices(moments: Moments, matrix: Callable[[Matrix], Matrix], t: Any) -> Array:
    flat = jax.vmap(lambda t: matrix(moments.at(t).P))(t.ravel())
    return flat.reshape(t.shape + flat.shape[1:])
