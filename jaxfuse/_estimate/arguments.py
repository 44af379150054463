"""Check the arguments that the estimators share, and arrange them for the engine."""

import datetime
import functools
from collections.abc import Sequence
from typing import TYPE_CHECKING, NamedTuple, TypeAlias, get_args

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxfuse._base import checks
from jaxfuse._base.memo import once_for_each
from jaxfuse._base.types import HostOrDevice, Method, Numbers
from jaxfuse._engine.problem import Layout
from jaxfuse._engine.rows.ode import Solver, check_solver
from jaxfuse._model.approximate import AnyModel
from jaxfuse._model.coefficients import AXES
from jaxfuse._model.generalised import GeneralisedModel
from jaxfuse._model.model import (
    Model,
    dimensions_of,
    has_functions,
    is_fitted_per_path,
    require_model,
)
from jaxfuse._record.clock import Clock, remainder
from jaxfuse._record.record import Record, path_sharding, require_record

if TYPE_CHECKING:
    from diffrax import AbstractAdaptiveSolver, AbstractAdaptiveStepSizeController


Stamp: TypeAlias = str | datetime.date | datetime.timedelta | np.datetime64 | np.timedelta64
At: TypeAlias = Numbers | Stamp | Sequence[Stamp]  # Dates are for a record that has them.


_METHODS = get_args(Method)


class Options(NamedTuple):
    """What is known of a call before any number is looked at."""

    layout: Layout
    parallel: bool | None
    sharding: jax.NamedSharding | None
    batch: int = (
        0  # How many axes of paths the model's arrays have in front: none, or the record's.
    )
    solver: Solver = Solver()
    balanced: bool = False
    past_end: bool = False  # Whether `at` may ask for a discrete row beyond the next.
    beyond: int | None = None  # How many rows `at` adds past the end, if each takes its own step.


class Times(NamedTuple):
    """The `at` argument, with what float32 drops from it."""

    given: HostOrDevice
    low: Float[Array, "..."] | None


def layout_of(model: Model, record: Record, batch: int = 0) -> Layout:
    """Check that the two belong together. `batch` is as in `Options`."""
    require_model(model)
    require_record(record)
    (rows, channels), sizes = record.values.shape[-2:], dimensions_of(model)
    if channels != sizes.channels:
        raise ValueError(
            f"values has shape {record.values.shape}, read as (..., rows, channels), but C has "
            f"{sizes.channels} channels. For many paths of one channel, pass values[..., None]."
        )
    check_time(model, record)
    _check_inputs(sizes.inputs, record.inputs)
    for name, whole in sizes.stacks.items():
        shape = whole[batch:]
        if shape[: -len(AXES[name])] not in ((), (rows,)):
            raise ValueError(
                f"{name} is a stack of shape {shape}, but the record has {rows} rows. Give "
                "one entry a row; for many models, use jax.vmap."
            )
    kinds = record.kind or ("sample",) * channels
    summed = tuple(j for j, kind in enumerate(kinds) if kind != "sample")
    return Layout(model.continuous, sizes.states, kinds, record.hold == "linear", summed)


def check_time(model: AnyModel, record: Record) -> None:
    if model.continuous:
        if record.clock is None:
            raise ValueError(
                "times is needed for a ContinuousModel: Record(values, times, kind=). "
                "With from_pandas, give kind. For a ready-made model and a record without times, "
                "build it with structure(params, record)."
            )
        if record.kind is None:
            raise ValueError(
                "kind is needed for a ContinuousModel. Say what each channel holds: 'total' (a "
                "meter), 'increment' (the rise since the row before) or 'sample'."
            )
        return
    if record.clock is not None and not _has_even_steps(record.clock):
        raise ValueError(
            "times would be ignored by a DiscreteModel, which takes one step a row, and they are "
            "uneven or traced. Leave times out (with from_pandas, leave kind out), or use a "
            "ContinuousModel."
        )
    if set(record.kind or ()) - {"sample"}:
        raise ValueError("kind must be 'sample' for a DiscreteModel. Use a ContinuousModel.")
    if record.hold != "zero":
        raise ValueError("hold has no meaning for a DiscreteModel. Leave it out.")


def _has_even_steps(clock: Clock) -> bool:
    """Times that only label rows may be rounded, but must leave no row out."""
    if clock.steps.shape[-1] == 1 or not isinstance(clock.times, np.ndarray):
        return clock.steps.shape[-1] == 1
    steps = np.diff(clock.times)
    return bool((np.ptp(steps, -1) < steps.mean(-1) / 100).all())


def _check_inputs(wanted: int, inputs: Array | None) -> None:
    if inputs is None and wanted:
        raise ValueError("inputs is missing, but the model has Bu or Du. Pass Record(inputs=...).")
    if inputs is not None and not wanted:
        raise ValueError("inputs would be ignored: the model has no Bu or Du. Add one, or drop it.")
    if inputs is not None and inputs.shape[-1] != wanted:
        raise ValueError(
            f"inputs has {inputs.shape[-1]} columns, but Bu and Du take {wanted}. Give it "
            f"the shape (..., rows, {wanted})."
        )


def options_of(model: Model, record: Record, parallel: bool | None = None) -> Options:
    require_model(model)
    require_record(record)
    batch = record.values.ndim - 2 if _is_per_path(model, record) else 0
    layout = layout_of(model, record, batch)
    if parallel is not None:
        checks.require_flag("parallel", parallel)
        parallel = bool(parallel)
    sharding = path_sharding(record.values) or record.sharding
    return Options(layout, parallel, sharding, batch)


def _is_per_path(model: Model, record: Record) -> bool:
    """Whether `model` is a batch of models, one for each of the record's paths."""
    batch, (*paths, rows, _) = dimensions_of(model).batch, record.values.shape
    if not batch or (batch == (rows,) != tuple(paths) and not is_fitted_per_path(model)):
        return False  # `vmap` over the rows is one way to build a model that varies with time.
    if batch != tuple(paths):
        raise ValueError(
            f"model is a batch of models of shape {batch}, but the record's paths have the shape "
            f"{tuple(paths)}. Give it one model for each path or, to run each on the whole record, "
            "use jax.vmap."
        )
    if batch == (rows,) and not is_fitted_per_path(model):
        raise ValueError(
            f"model is a batch of {rows} models, which could be one for each of the {rows} paths "
            f"or of the {rows} rows. For the paths, use jax.vmap. For the rows, pass the stacks "
            "to the model's constructor."
        )
    return True


def with_method(
    options: Options,
    model: AnyModel,
    method: Method,
    solver: "AbstractAdaptiveSolver | None",
    controller: "AbstractAdaptiveStepSizeController | None",
    max_steps: int | None,
) -> Options:
    """Check `method`, and the choices for diffrax that go with it."""
    checks.require_word("method", method, _METHODS)
    if method == "balanced":
        require_model(model)
        options = options._replace(balanced=True)
    if solver is None and controller is None and max_steps is None:
        return options
    chosen = check_solver(solver, controller, max_steps)
    model = model.linear if isinstance(model, GeneralisedModel) else model
    solves = has_functions(model) if isinstance(model, Model) else model.continuous
    if not (solves or (model.continuous and options.balanced)):
        raise ValueError(
            "solver, stepsize_controller and max_steps would be ignored: only coefficients that "
            "are functions of t, and method='balanced' in continuous time, need a solver."
        )
    return options._replace(solver=chosen)


def with_at(options: Options, record: Record, at: Times | None) -> Options:
    if at is None or options.layout.continuous:
        return options
    if options.beyond is not None and isinstance(at.given, np.ndarray):
        return options._replace(beyond=max(int(at.given.max()) + 1 - record.values.shape[-2], 0))
    inside = isinstance(at.given, np.ndarray) and at.given.max() <= record.values.shape[-2]
    return options._replace(past_end=not inside)


def check_at(at: At | None, model: AnyModel, record: Record) -> Times | None:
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


def times_of(record: Record, at: Times | None = None) -> HostOrDevice:
    if at is not None:
        return at.given
    return np.arange(record.values.shape[-2]) if record.clock is None else record.clock.times


def working_dtype(model: AnyModel, *arrays: HostOrDevice) -> np.dtype:
    """The widest float in the model and the arrays, as far as JAX allows."""
    widest = _widest(*_floats_in(model), *(array.dtype for array in arrays))
    return jax.dtypes.canonicalize_dtype(widest)


@once_for_each
def _floats_in(model: AnyModel) -> frozenset[np.dtype]:
    return frozenset(leaf.dtype for leaf in jax.tree.leaves(model) if eqx.is_inexact_array(leaf))


@functools.cache
def _widest(*dtypes: np.dtype) -> np.dtype:
    return np.result_type(*(dtypes or [float]))


def check_key(key: Array) -> Array:
    """A typed key, also from one of the older kind."""
    checks.require_key(key)
    return key if jnp.issubdtype(key.dtype, jax.dtypes.prng_key) else jax.random.wrap_key_data(key)
