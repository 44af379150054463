"""What every public function does before and after its compiled part."""

import dataclasses
import functools
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, NamedTuple, get_args

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int

from jaxfuse._base import checks
from jaxfuse._base.faults import (
    NONE,
    concrete_fault,
    nan_where_failed,
    raise_on_fault,
)
from jaxfuse._base.linalg import MATMUL_SIZE
from jaxfuse._base.types import Method, Tree
from jaxfuse._base.xla.compiling import compiled, is_eager
from jaxfuse._base.xla.options import compiles_products
from jaxfuse._engine.passes.fallback import gave_up, or_else
from jaxfuse._engine.passes.routes import Options, Route, pattern_of, routes_for
from jaxfuse._engine.rows.data import Data, data_of, split_times
from jaxfuse._engine.rows.ode import check_solver
from jaxfuse._engine.rows.system import Layout
from jaxfuse._model.coefficients import AXES, widest_float
from jaxfuse._model.model import Model, has_functions, input_count, require_model, stacks_of
from jaxfuse._record.clock import Clock, remainder
from jaxfuse._record.record import Record, path_sharding, require_record

if TYPE_CHECKING:
    from diffrax import AbstractAdaptiveSolver, AbstractAdaptiveStepSizeController


class Times(NamedTuple):
    """The `at` argument, with what float32 drops from it."""

    given: Any
    low: Any


def layout_of(model: Any, record: Any) -> Layout:
    """Check that the two belong together."""
    require_model(model)
    require_record(record)
    rows, channels = record.values.shape[-2:]
    if channels != model.channels:
        raise ValueError(
            f"values has shape {record.values.shape}, read as (..., rows, channels), but C has "
            f"{model.channels} channels. For many paths of one channel, pass values[..., None]."
        )
    _check_time(model, record)
    _check_inputs(model, record)
    for name, given in stacks_of(model).items():
        if given.shape[: -len(AXES[name])] != (rows,):
            raise ValueError(
                f"{name} is a stack of shape {given.shape}, but the record has {rows} rows. Give "
                "one entry a row; for many models, use jax.vmap."
            )
    kinds = record.kind or ("sample",) * channels
    summed = tuple(j for j, kind in enumerate(kinds) if kind != "sample")
    return Layout(model.continuous, model.states, kinds, record.hold == "linear", summed)


def _check_time(model: Model, record: Record) -> None:
    if model.continuous:
        if record.clock is None:
            raise ValueError(
                "times is needed for a ContinuousModel: Record(values, times, kind=). "
                "With from_pandas, give kind."
            )
        if record.kind is None:
            raise ValueError(
                "kind is needed for a ContinuousModel. Say what each channel holds: 'total' (a "
                "meter), 'increment' (the rise since the row before) or 'sample'."
            )
        return
    if record.clock is not None and not _is_even(record.clock):
        raise ValueError(
            "times would be ignored by a DiscreteModel, which takes one step a row, and they are "
            "uneven or traced. Leave times out (with from_pandas, leave kind out), or use a "
            "ContinuousModel."
        )
    if set(record.kind or ()) - {"sample"}:
        raise ValueError("kind must be 'sample' for a DiscreteModel. Use a ContinuousModel.")
    if record.hold != "zero":
        raise ValueError("hold has no meaning for a DiscreteModel. Leave it out.")


def _is_even(clock: Clock) -> bool:
    """Times that only label rows may be rounded, but must leave no row out."""
    if clock.steps.shape[-1] == 1 or not isinstance(clock.times, np.ndarray):
        return clock.steps.shape[-1] == 1
    steps = np.diff(clock.times)
    return bool((np.ptp(steps, -1) < steps.mean(-1) / 100).all())


def _check_inputs(model: Model, record: Record) -> None:
    wanted = input_count(model)
    if record.inputs is None and wanted:
        raise ValueError("inputs is missing, but the model has Bu or Du. Pass Record(inputs=...).")
    if record.inputs is not None and not wanted:
        raise ValueError("inputs would be ignored: the model has no Bu or Du. Add one, or drop it.")
    if record.inputs is not None and record.inputs.shape[-1] != wanted:
        raise ValueError(
            f"inputs has {record.inputs.shape[-1]} columns, but Bu and Du take {wanted}. Give it "
            f"the shape (..., rows, {wanted})."
        )


def options_of(model: Model, record: Record, parallel: bool | None = None) -> Options:
    layout = layout_of(model, record)
    if parallel is not None:
        checks.require_flag("parallel", parallel)
        parallel = bool(parallel)
    sharding = path_sharding(record.values) or record.sharding
    return Options(layout, parallel, sharding, pattern=pattern_of(model, layout))


def with_method(
    options: Options,
    model: Model,
    method: Method,
    solver: "AbstractAdaptiveSolver | None",
    controller: "AbstractAdaptiveStepSizeController | None",
    max_steps: int | None,
) -> Options:
    """Check `method`, and the choices for diffrax that go with it."""
    checks.require_word("method", method, get_args(Method))
    chosen = check_solver(solver, controller, max_steps)
    if chosen.chosen and not (has_functions(model) or (model.continuous and method == "balanced")):
        raise ValueError(
            "solver, stepsize_controller and max_steps would be ignored: only coefficients that "
            "are functions of t, and method='balanced' in continuous time, need a solver."
        )
    return options._replace(solver=chosen)


def with_at(options: Options, record: Record, at: Times | None) -> Options:
    if at is None or options.layout.continuous:
        return options
    inside = isinstance(at.given, np.ndarray) and at.given.max() <= record.values.shape[-2]
    return options._replace(past_end=not inside)


def check_at(at: Any, model: Model, record: Record) -> Times | None:
    if at is None:
        return None
    if not model.continuous and record.clock is not None:
        raise ValueError("at counts rows for a DiscreteModel, so leave times out of the Record.")
    at = at if record.labels is None else record.labels.to_times(at)
    at = checks.numbers("at", at, keep_whole=model.continuous)
    at = at.reshape(1) if at.ndim == 0 else at
    if at.ndim != 1 or at.size == 0:
        raise ValueError(f"at has shape {at.shape}. Give one or more times in a 1-D array.")
    if isinstance(at, np.ndarray):
        at = at.astype(np.float64)
        checks.require_finite("at", at)
        first = record.times if model.continuous else np.zeros(1)
        if isinstance(first, np.ndarray):
            problem = "is before the first row, where the prior sits. Add an empty row there."
            checks.refuse("at", at < first[..., 0].max(), problem)
        if not model.continuous:
            checks.refuse("at", (at % 1 != 0) | (at >= 2**31), "must be a whole row number.")
            return Times(at.astype(np.int32), None)
    if model.continuous:
        return Times(checks.floats(at), remainder(at))
    return Times(jnp.where((at % 1 == 0) & (at < 2.0**31), at, -1).astype(jnp.int32), None)


def times_of(record: Record, at: Times | None = None) -> Any:
    if at is not None:
        return at.given
    return np.arange(record.values.shape[-2]) if record.clock is None else record.times


def working_dtype(model: Model, *arrays: Any) -> Any:
    return widest_float((model, arrays))


def gather_data(model: Model, record: Record, at: Times | None = None) -> Data:
    dtype = working_dtype(model, record.values)
    data = data_of(record, dtype)
    if not model.continuous:
        data = data._replace(times=None, steps=None)
    if has_functions(model) and data.times is not None and data.times.shape[-2] > 1:
        # Paths with the same steps may start at other times, and then share no covariances.
        data = data._replace(steps=jnp.diff(data.times, axis=-2).sum(-1, keepdims=True), slot=None)
    if at is None:
        return data
    return data._replace(at=split_times(*at, dtype) if model.continuous else at.given[:, None])


def path_keys(key: Any, paths: tuple[int, ...]) -> Any:
    """One key for each path, shaped like the arrays of `Data`."""
    if not jnp.issubdtype(key.dtype, jax.dtypes.prng_key):
        key = jax.random.wrap_key_data(key)
    return jax.random.split(key, (*paths, 1, 1))


def with_nan(tree: Tree, code: Int[Array, "..."]) -> Tree:
    """Results whose last axis is that of the paths, with NaN for the paths that have a fault."""
    return jax.tree.map(lambda leaf: nan_where_failed(leaf, code), tree)


def run_checked(
    job: Callable[..., tuple[Tree, Array]],
    options: Options,
    model: Model,
    record: Record,
    *more: object,
    has_lean: bool = False,
) -> Tree:
    """The result of `job(options, model, record, *more)`, compiled, by the first route that holds.

    `job` returns its result and the fault of each path, which is raised if it is concrete.
    """
    if record.labels is not None:  # Labels are static, so each new index would compile again.
        record = record.labelled(None)
    eager, size = is_eager(model, record, more), options.layout.size
    routes = routes_for(options, record.values.shape, has_lean, eager)
    options = options._replace(vouched=eager and routes[0] == "lean" and checks.is_vouched(model))
    run = compiled(_by_routes, eager, eager and size >= MATMUL_SIZE and compiles_products(size))
    # Outside a trace, a route is compiled only once those before it have given up.
    attempts = [(route,) for route in routes] if eager else [tuple(routes)]
    while True:
        result, faults = run(_Call(job, options, attempts.pop(0)), model, record, *more)
        options = options._replace(vouched=False)
        if concrete_fault(faults) == NONE:
            return result
        if not attempts or not gave_up(faults).any():
            raise_on_fault(faults, working_dtype(model, record.values))


@dataclasses.dataclass(frozen=True)
class _Call:
    """The static part of a compiled call, as one leaf."""

    job: Callable[..., tuple[object, Array]]
    options: Options
    routes: tuple[Route, ...]


def _by_routes(call: _Call, *arguments: object) -> tuple[Any, Array]:
    first, *rest = (
        functools.partial(call.job, call.options._replace(route=route), *arguments)
        for route in call.routes
    )
    return or_else(first, *rest) if rest else first()
