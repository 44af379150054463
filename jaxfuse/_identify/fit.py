"""Fit the parameters of a model to a record."""

import sys
from functools import partial
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax

from jaxfuse._base import checks
from jaxfuse._base.faults import is_traced
from jaxfuse._base.xla.compiling import is_eager, outermost
from jaxfuse._identify import compiled
from jaxfuse._identify import progress as terminal
from jaxfuse._identify.compiled import MAX_CURVATURE, Found, Objective
from jaxfuse._identify.parameters import Space
from jaxfuse._identify.paths import one_path
from jaxfuse._identify.result import Fit
from jaxfuse._identify.search.state import Status
from jaxfuse._record.record import Record, require_record

_PLAIN_LBFGS = optax.lbfgs()  # One instance, since each new one would compile again.


def fit(
    build: Any,
    init: Any,
    record: Any,
    *,
    loss: Any = None,
    optimiser: Any = None,
    starts: Any = None,
    per_path: Any = False,
    max_steps: Any = 1000,
    stderr: Any = None,
    progress: Any = None,
) -> Fit:
    """Find the parameters under which `build(params)` explains the record best.

    Args:
        build: a function from parameters to a model. Pass the same one again to reuse its
            compilation.
        init: any pytree. Python floats, float arrays, `Positive(x)` and `Between(x, low, high)`
            are fitted, and reach `build` as plain arrays. Other leaves reach it as they are.
        record: a `Record`, of one path or many.
        loss: `loss(model, record)` to minimise, such as `HeldOut(...)`. The default is minus the
            log-likelihood.
        optimiser: any optax optimiser, in place of L-BFGS.
        starts: a list of further pytrees like `init`, or a number of starts in all, scattered
            about `init`. The best end is kept.
        per_path: True fits a model to each path, and False one model to them all.
        max_steps: the limit for each start.
        stderr: whether to compute standard errors, from the exact Hessian. By default they are
            computed unless there is a `loss`, for which they hold only if it is minus a
            log-density.
        progress: whether a long fit shows its progress. By default it does on a terminal.

    >>> import jaxfuse as jf
    >>> def noise(variance):
    ...     return jf.DiscreteModel.from_covariances(0.0, 0.0, 1.0, variance)
    >>> result = jf.fit(noise, jf.Positive(1.0), jf.Record([1.0, -3.0, float("nan")]))
    >>> round(float(result.params), 2), round(float(result.stderr), 2), bool(result.converged)
    (5.0, 5.0, True)
    """
    _check_options(build, record, loss, optimiser, per_path, stderr, progress)
    max_steps = np.int32(min(checks.require_count("max_steps", max_steps), 2**31 - 2))
    space = Space(init)
    vectors = _starts(space, init, starts, _dtype(init, record))
    objective = Objective(build, loss, space, bool(per_path))
    large = len(space.names) > MAX_CURVATURE
    if large and stderr:
        raise ValueError(f"stderr needs at most {MAX_CURVATURE} parameters. Leave it out.")
    stderr = (loss is None and not large) if stderr is None else bool(stderr)
    optimiser = _PLAIN_LBFGS if large and optimiser is None else optimiser
    record = record.labelled(None)
    concrete = is_eager(objective, vectors, record)
    wanted = sys.stderr is not None and sys.stderr.isatty() if progress is None else progress
    tuned = outermost if concrete else lambda same: same
    show = bool(wanted) and concrete and record.sharding is None

    with terminal.showing(show):
        found = tuned(compiled.search)(objective, record, vectors, max_steps, optimiser, show)
        if not is_traced(found.began) and not found.began.all():
            _explain_start(objective, vectors[0], record, found.began)
        terminal.report_stage("standard errors")
        errors = tuned(compiled.errors)(objective, record, found.outcome) if stderr else None
        jax.block_until_ready(errors)
    if is_traced(found) and not large:
        found = _with_derivatives(objective, record, found, errors)
    return _result(objective, *jax.tree.map(_local, (found, errors)))


def _check_options(
    build: Any, record: Any, loss: Any, optimiser: Any, per_path: Any, stderr: Any, progress: Any
) -> None:
    if not callable(build):
        raise ValueError(
            f"build must be a function from parameters to a model, but is a {type(build).__name__}."
        )
    require_record(record)
    if loss is not None and not callable(loss):
        raise ValueError(f"loss must be a function of the model and the record, but is {loss!r}.")
    if optimiser is not None and not isinstance(optimiser, optax.GradientTransformation):
        raise ValueError(
            f"optimiser must come from optax, as optax.adam(0.01) does, but is {optimiser!r}."
        )
    checks.require_flag("per_path", per_path)
    for name, flag in (("stderr", stderr), ("progress", progress)):
        if flag is not None:
            checks.require_flag(name, flag)
    if per_path and record.values.ndim == 2:
        raise ValueError(
            f"per_path needs many paths, but values has shape {record.values.shape}, read as "
            "(rows, channels). For many paths of one channel, pass values[..., None]."
        )
    if checks.on_host(record.mask) and not np.asarray(record.mask).any():
        raise ValueError("record has no readings, so there is nothing to fit to.")


def _dtype(init: Any, record: Record) -> Any:
    arrays = [x for x in jax.tree.leaves(init) if eqx.is_inexact_array(x)]
    wide = any(array.dtype == np.float64 for array in (*arrays, record.values))
    return jax.dtypes.canonicalize_dtype(np.float64 if wide else np.float32)


def _starts(space: Space, init: Any, starts: Any, dtype: Any) -> Any:
    """`(starts, size)`, with `init` first."""
    first = space.free("init", init, dtype)
    if isinstance(starts, list | tuple):
        more = [space.free(f"starts[{i}]", start, dtype) for i, start in enumerate(starts)]
        return (jnp if is_traced(first, more) else np).stack([first, *more])
    count = 1 if starts is None else checks.require_count("starts (unless it is a list)", starts)
    draws = np.random.default_rng(0).normal(size=(count, len(first))).astype(dtype)
    draws[0] = 0
    xp = jnp if is_traced(first) else np
    spread = xp.where(space.bounded, 1.5, xp.where(first == 0, 0.5, abs(first) / 2))
    return first[None] + spread[None] * draws


def _explain_start(objective: Objective, free: Any, record: Record, began: Any) -> None:
    """Outside the compiled search, the engine raises its own account of what is wrong."""
    if began.ndim and checks.on_host(began):
        path = np.argwhere(~np.asarray(began))[0].tolist()
        try:
            _explain_start(objective, free, one_path(record, jnp.argmin(began)), began.all())
        except ValueError as error:
            raise ValueError(f"path {path}: {error}") from None
    value = objective(record, jnp.asarray(free))
    what = "a gradient" if jnp.isfinite(value) else "a loss"
    raise ValueError(
        f"init gives {what} that is not finite. Start elsewhere, and look in build and loss for "
        "a root or a logarithm of zero, or a NaN under jnp.where."
    )


def _with_derivatives(objective: Objective, record: Record, found: Found, errors: Any) -> Found:
    """The compiler drops all of this unless the caller differentiates the fit."""
    root = (errors or compiled.errors(objective, record, found.outcome)).root
    point = found.outcome.point
    moving = compiled.differentiable(objective, record, point.free, root)
    values, likelihood, value = map(
        _like, (found.values, found.log_likelihood, point.value), moving
    )
    outcome = found.outcome._replace(point=point._replace(value=value))
    return found._replace(outcome=outcome, values=values, log_likelihood=likelihood)


@jax.custom_jvp
def _like(value: Any, _twin: Any) -> Any:
    """`value`, with the derivative of its twin."""
    return value


_like.defjvp(lambda primals, tangents: (primals[0], tangents[1]))


def _local(array: Any) -> Any:
    """A result that every device holds, freed from their mesh."""
    shared = not is_traced(array) and not checks.on_host(array) and array.is_fully_replicated
    return checks.to_jax(np.asarray(array)) if shared else array


def _result(objective: Objective, found: Found, errors: Any) -> Fit:
    # Not compiled, since a model may hold functions that close over its parameters.
    model_of = partial(_opened, objective) if objective.per_path else objective.model
    for _ in found.began.shape:
        model_of = eqx.filter_vmap(model_of)
    return Fit(
        model=model_of(found.values),
        names=objective.space.names,
        by_likelihood=objective.loss is None,
        **_fields(objective.space, found, errors),
    )


def _opened(objective: Objective, values: Any) -> Any:
    """The model, with what its functions close over as leaves, so that `vmap` can return it."""

    def is_function(part: Any) -> bool:
        return isinstance(part, jax.tree_util.Partial)

    def opened(part: Any) -> Any:
        time = jnp.zeros((), values.dtype)
        return eqx.filter_closure_convert(lambda t: part(t), time) if is_function(part) else part

    return jax.tree.map(opened, objective.model(values), is_leaf=is_function)


@eqx.filter_jit
def _fields(space: Space, found: Found, errors: Any) -> dict[str, Any]:
    outcome = found.outcome
    stderr = jnp.full_like(found.values, jnp.nan) if errors is None else errors.stderr
    unidentified = outcome.flat if errors is None else errors.unidentified
    return {
        "params": space.tree(found.values),
        "stderr": space.tree(stderr, errors=True),
        "log_likelihood": found.log_likelihood,
        "loss": outcome.point.value,
        "converged": outcome.status == int(Status.CONVERGED),
        "steps": outcome.steps,
        "cov": None if errors is None else errors.cov,
        "stored_status": outcome.status,
        "stored_columns": (found.values, stderr, unidentified, outcome.on_bound & ~unidentified),
    }
