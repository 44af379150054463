"""Fit the parameters of a model to a record."""

import sys
import warnings
from collections.abc import Sequence

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import PyTree

from jaxfuse._base import checks
from jaxfuse._base.arrays import namespace
from jaxfuse._base.compiling import compiled, is_eager
from jaxfuse._base.faults import is_traced
from jaxfuse._base.types import HostOrDevice
from jaxfuse._estimate.per_path import record_of_path
from jaxfuse._fit import progress as terminal
from jaxfuse._fit.eager import solve_eagerly
from jaxfuse._fit.first_readings import DiffuseStart, doubt_about_prior
from jaxfuse._fit.neighbourhood import Neighbourhood
from jaxfuse._fit.objective import Build, Loss, Objective
from jaxfuse._fit.resolution import USE_FLOAT64, rounded_away
from jaxfuse._fit.result import Fit, context_of
from jaxfuse._fit.search.follow import Optimiser
from jaxfuse._fit.search.state import Status
from jaxfuse._fit.solve import (
    MAX_CURVATURE,
    Request,
    Solved,
    solve_compiled,
    with_derivatives,
)
from jaxfuse._fit.space import Space
from jaxfuse._model.approximate import AnyModel
from jaxfuse._model.model import Model
from jaxfuse._record.record import Record, require_record

_PLAIN_LBFGS = optax.lbfgs()  # One instance, since each new one would compile again.


def fit(
    build: Build,
    init: PyTree,
    record: Record,
    *,
    loss: Loss | None = None,
    optimiser: Optimiser | None = None,
    starts: int | Sequence[PyTree] | None = None,
    per_path: bool = False,
    max_steps: int = 1000,
    stderr: bool | None = None,
    progress: bool | None = None,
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
        optimiser: an optax optimiser to follow, in place of the built-in quasi-Newton search. It
            sees a pytree like `params`, with the logarithm of each `Positive` and the logit of each
            `Between`.
        starts: a list of further pytrees like `init`, or a number of starts in all, scattered
            about `init`. The best end is kept.
        per_path: True fits a model to each path, and False one model to them all. A path with
            too few readings gets NaN, and does not stop the others.
        max_steps: the limit for each start.
        stderr: whether to compute standard errors, from the Hessian. By default they are computed
            unless there is a `loss`, for which they hold only if it is minus a log-density.
        progress: whether a long fit shows its progress. By default it does on a terminal.

    Returns:
        A `Fit`, with the parameters, their standard errors, the model and whether it converged.

    >>> import jaxfuse as jf
    >>> def noise(variance):
    ...     return jf.DiscreteModel.from_covariances(0.0, 0.0, 1.0, variance)
    >>> result = jf.fit(noise, jf.Positive(1.0), jf.Record([1.0, -3.0, float("nan")]))
    >>> round(float(result.params), 2), round(float(result.stderr), 2), bool(result.converged)
    (5.0, 5.0, True)
    """
    _check_fit_options(build, record, loss, optimiser, per_path, stderr, progress)
    limit = np.asarray(min(checks.require_count("max_steps", max_steps), 2**31 - 2), np.int32)
    space = Space(init)
    vectors = _starts(space, init, starts, _search_dtype(init, record))
    inputs = 0 if record.inputs is None else record.inputs.shape[-1]
    objective = Objective(build, loss, space, bool(per_path), inputs)
    large = len(space.names) > MAX_CURVATURE
    if large and stderr:
        raise ValueError(f"stderr needs at most {MAX_CURVATURE} parameters. Leave it out.")
    stderr = (loss is None and not large) if stderr is None else bool(stderr)
    optimiser = _PLAIN_LBFGS if large and optimiser is None else optimiser
    request, record = Request(vectors, limit, optimiser, stderr), record.labelled(None)

    eager = is_eager(objective, vectors, record)
    at_hand = record.sharding is None and checks.on_host(*jax.tree.leaves((record, vectors)))
    if eager and at_hand:
        if not per_path:
            rounded_away(record, vectors.dtype)
        shown = sys.stderr is not None and sys.stderr.isatty() if progress is None else progress
        with terminal.showing(bool(shown), "fit"):
            solved = solve_eagerly(objective, record, request)
        _refuse_rounded_away(solved)
    elif eager:
        solved = compiled(solve_compiled)(objective, record, request)
    else:  # The derivative of the optimum needs the Hessian, whether or not the user does.
        solved = solve_compiled(objective, record, request._replace(stderr=not large))
    if not is_traced(solved.began) and not solved.began.all():
        _explain_start(objective, vectors[0], record, solved.began)
    if is_traced(solved) and not large:
        solved = with_derivatives(objective, record, solved)
    solved = solved if stderr else solved._replace(uncertainty=None)
    result = _as_fit(objective, jax.tree.map(_off_mesh, solved), vectors[0])
    if eager and at_hand:
        _check_prior(result, objective, record, request)
    return result


def _check_prior(result: Fit, objective: Objective, record: Record, request: Request) -> None:
    """Warn, and note it in the result, if the first readings contradict the prior."""

    def refit() -> AnyModel:
        freed = Objective(DiffuseStart(objective.build), None, objective.space, objective.per_path)
        again = Request(request.starts[:1], request.max_steps, None, False)
        if len(result.names) > MAX_CURVATURE:
            return result.model
        return objective.model_of_each(solve_eagerly(freed, record, again).values)

    if doubt := doubt_about_prior(result.model, record, refit):
        context_of(result).doubt = doubt
        warnings.warn(doubt, stacklevel=3)


def _check_fit_options(
    build: Build,
    record: Record,
    loss: Loss | None,
    optimiser: Optimiser | None,
    per_path: bool,
    stderr: bool | None,
    progress: bool | None,
) -> None:
    if not callable(build):
        raise ValueError(
            f"build must be a function from parameters to a model, but is a {type(build).__name__}."
        )
    require_record(record)
    if loss is not None and not callable(loss):
        raise ValueError(f"loss must be a function of the model and the record, but is {loss!r}.")
    if optimiser is not None and not isinstance(optimiser, Optimiser):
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


def _search_dtype(init: PyTree, record: Record) -> np.dtype:
    arrays = [x for x in jax.tree.leaves(init) if eqx.is_inexact_array(x)]
    wide = any(array.dtype == np.float64 for array in (*arrays, record.values))
    return jax.dtypes.canonicalize_dtype(np.float64 if wide else np.float32)


def _starts(
    space: Space, init: PyTree, starts: int | Sequence[PyTree] | None, dtype: np.dtype
) -> HostOrDevice:
    """`(starts, size)`, with `init` first."""
    first = space.free("init", init, dtype)
    if isinstance(starts, list | tuple):
        more = [space.free(f"starts[{i}]", start, dtype) for i, start in enumerate(starts)]
        return (jnp if is_traced(first, more) else np).stack([first, *more])
    count = 1 if starts is None else checks.require_count("starts (unless it is a list)", starts)
    draws = np.random.default_rng(0).normal(size=(count, len(first))).astype(dtype)
    draws[0] = 0
    xp = jnp if is_traced(first) else np
    # A factor of about 4 in a `Positive`, and half of its own size in a plain number.
    spread = xp.where(space.bounded, 1.5, xp.where(first == 0, 0.5, abs(first) / 2))
    return first[None] + spread[None] * draws


def _refuse_rounded_away(solved: Solved) -> None:
    """In float32, readings that look exact may have had their noise rounded away."""
    status = solved.end.status
    if solved.values.dtype == np.float32 and status.ndim == 0 and status == Status.EXACT:
        raise ValueError(
            "values are all equal, or otherwise follow the model exactly, to the 7 digits of "
            "float32. So there is no noise to fit. If they vary in later digits, subtract a "
            f"constant level from them, or {USE_FLOAT64}."
        )


def _explain_start(
    objective: Objective, free: HostOrDevice, record: Record, began: HostOrDevice
) -> None:
    """Outside the compiled loss, the engine raises its own account of what is wrong."""
    if began.ndim and checks.on_host(began):
        path, index = np.argwhere(~np.asarray(began))[0].tolist(), int(np.argmin(began))
        try:
            _explain_start(objective, free, record_of_path(record, index), np.asarray(False))
        except ValueError as error:
            raise ValueError(f"path {path}: {error}") from None
    value = objective(record, jnp.asarray(free))
    what = "a gradient" if jnp.isfinite(value) else "a loss"
    narrow = f" If the units are extreme, {USE_FLOAT64}." if free.dtype == np.float32 else ""
    raise ValueError(
        f"init gives {what} that is not finite. Start elsewhere, and look in build and loss for "
        f"a root or a logarithm of zero, or a NaN under jnp.where.{narrow}"
    )


def _off_mesh(array: HostOrDevice) -> HostOrDevice:
    """A result that every device holds, as a NumPy array."""
    spread = isinstance(array, jax.Array) and not is_traced(array) and not checks.on_host(array)
    return np.asarray(array) if spread and array.is_fully_replicated else array  # pyright: ignore[reportAttributeAccessIssue]


def _with_runaways(solved: Solved, start: HostOrDevice) -> Solved:
    """The same, but not converged where a `Positive` has risen until the loss is flat in it."""
    xp, end = namespace(*jax.tree.leaves(solved), start), solved.end
    free = end.point.free
    is_positive = abs(xp.log(xp.where(solved.values > 0, solved.values, np.nan)) - free) < 1e-3
    ran = (end.on_bound & is_positive & (free > xp.broadcast_to(start, free.shape))).any(-1)
    status = xp.where(
        ran & (end.status == int(Status.CONVERGED)), int(Status.UNBOUNDED), end.status
    )
    return solved._replace(end=end._replace(status=status.astype(np.int32)))


def _as_fit(objective: Objective, solved: Solved, start: HostOrDevice) -> Fit:
    # The model is built outside compiled code, since it may hold functions.
    model = objective.model_of_each(solved.values)
    solved = solved if isinstance(model, Model) else _with_runaways(solved, start)
    in_numpy = not any(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(solved))
    fields = (_fields if in_numpy else _compiled_fields)(objective.space, solved)
    names, by_likelihood = objective.space.names, objective.loss is None
    result = Fit(model=model, names=names, by_likelihood=by_likelihood, **fields)
    if solved.uncertainty is not None:
        xp = np if in_numpy else jnp
        free = xp.where(xp.isnan(solved.values), xp.nan, solved.end.point.free)
        context_of(result).neighbourhood = Neighbourhood(objective, free, solved.uncertainty.root)
    return result


def _fields(space: Space, solved: Solved) -> dict[str, PyTree]:
    end, values, known = solved.end, solved.values, solved.uncertainty
    missing = np.full(values.shape, np.nan, values.dtype)
    stderr = missing if known is None else known.stderr
    unidentified = end.flat if known is None else known.unidentified
    arrays = {
        "log_likelihood": solved.log_likelihood,
        "loss": end.point.value,
        "converged": end.status == int(Status.CONVERGED),
        "steps": end.steps,
        "cov": None if known is None else known.cov,
        "stored_status": end.status,
        "stored_columns": (values, stderr, unidentified, end.on_bound & ~unidentified),
    }
    trees = {"params": space.tree(values), "stderr": space.tree(stderr, errors=True)}
    on_host, rest = eqx.partition(arrays | trees, lambda x: isinstance(x, np.ndarray | np.generic))
    return eqx.combine(jax.device_put(jax.tree.map(np.array, on_host)), rest)


_compiled_fields = eqx.filter_jit(_fields)
