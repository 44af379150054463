"""A `NonlinearModel`'s stand-in, filter and simulation."""

import math
from types import ModuleType

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxfuse._base import checks
from jaxfuse._base.faults import Cause, earliest, fault, first_cause, nan_where_failed
from jaxfuse._engine.rows.ode import check_solver
from jaxfuse._estimate import arguments
from jaxfuse._estimate.approximate.nonlinear.extended import extended_filter
from jaxfuse._estimate.approximate.nonlinear.implicit import settled
from jaxfuse._estimate.approximate.nonlinear.linearise import System, Tangent, layout_of
from jaxfuse._estimate.approximate.nonlinear.rows import Grid, Row, grid_of
from jaxfuse._estimate.approximate.nonlinear.simulation import draw_path
from jaxfuse._estimate.approximate.readings import check_readings, has_family
from jaxfuse._estimate.approximate.stand_in import StandIn
from jaxfuse._estimate.arguments import Options, Times
from jaxfuse._estimate.filter_state import FilterState
from jaxfuse._estimate.functions import path_by_path
from jaxfuse._estimate.parts import ForwardParts, by_path, forward_parts
from jaxfuse._estimate.query import Query
from jaxfuse._estimate.rows import Arrays, finite_part
from jaxfuse._model.model import with_dtype
from jaxfuse._model.nonlinear import NonlinearModel, batch_of, channels_of, with_open_closures
from jaxfuse._model.prior import Prior
from jaxfuse._record.record import Record, path_sharding, require_record
from jaxfuse.families import Gaussian


def options_of(model: NonlinearModel, record: Record, parallel: bool | None) -> Options:
    """Check that the two belong together. The functions are checked when they are traced."""
    require_record(record)
    (*paths, _, m), batch = record.values.shape, batch_of(model)
    if batch not in ((), tuple(paths)):
        raise ValueError(
            f"model is a batch of models of shape {batch}, but the record's paths have the shape "
            f"{tuple(paths)}. Give it one model for each path, or use jax.vmap."
        )
    problem = (
        "is a total or an increment, but a NonlinearModel reads only samples. Add the total to the "
        "state, and read that with kind='sample'."
    )
    checks.refuse("channel", np.array(record.kind or "sample") != "sample", problem)
    arguments.check_time(model, record)
    if model.angles and max(model.angles) >= m:
        raise ValueError(f"angles lists channel {max(model.angles)}, but the last is {m - 1}.")
    check_readings(model.family, record, len(batch))
    if model.family is not None and model.channels in (None, m):
        gaussian = np.broadcast_to([isinstance(one, Gaussian) for one in model.family], m)
        checks.refuse("channel", gaussian & (model.R is None), "is Gaussian, so R is needed.")
        if isinstance(model.R, jax.Array) and checks.on_host(model.R) and not batch:
            problem = "has a family, which is all its noise. Set its row of R to zero."
            checks.refuse("channel", ~gaussian & np.asarray(model.R).any(1), problem)
    if parallel is not None:
        checks.require_flag("parallel", parallel)
    layout = layout_of(model.states, m)
    return Options(
        layout._replace(continuous=model.continuous, linear=record.hold == "linear"),
        None if parallel is None else bool(parallel),
        path_sharding(record.values) or record.sharding,
        len(batch),
        beyond=0,
    )


def settle(options: Options, model: NonlinearModel, record: Record, at: Times | None) -> StandIn:
    """The model linearised along its most probable path."""

    def one_path(model: NonlinearModel, rows: Row) -> Arrays:
        system = _system(options, model, rows)
        tangent, _, converged, rounds = settled(system, rows)
        signal = system.on_readings_turn(rows, tangent.sensor)
        found = _posed(system, rows, tangent, tangent) | {"converged": converged, "rounds": rounds}
        return found | ({} if rows.families is None else {"weights": rows.families.weights(signal)})

    grid = _grid(options, model, record, at)
    found = path_by_path(one_path, options, model, grid.rows, record.values.ndim - 2)
    weights = found.pop("weights", None)
    if weights is not None and at is not None:  # The first of the rows with each number is its own.
        numbers = jnp.arange(record.values.shape[-2], dtype=grid.rows.number.dtype)
        own = jnp.vectorize(jnp.searchsorted, signature="(a),(b)->(b)")(grid.rows.number, numbers)
        weights = jnp.take_along_axis(weights, own[..., None], -2)
    outcome = (found.pop(name) for name in ("correction", "converged", "rounds"))
    correction, converged, rounds = outcome
    return StandIn(_query(options, model, grid, found), correction, converged, rounds, weights)


def forward(
    _xp: ModuleType,
    options: Options,
    model: NonlinearModel,
    record: Record,
    start: FilterState | None,
) -> tuple[ForwardParts, Array]:
    """The extended filter: the engine filters the linear model that it has chosen row by row."""
    if start is not None and "times" not in start.arrays:
        raise ValueError("start comes from another kind of model. Keep one for every piece.")

    def one_path(model: NonlinearModel, given: tuple[Row, tuple[Array, Array] | None]) -> Arrays:
        rows, belief = given
        if belief is not None:
            model = eqx.tree_at(lambda one: one.start, model, Prior(*belief))
        system = _system(options, model, rows)
        after, before = extended_filter(system, rows)
        signal = system.on_readings_turn(rows, before.sensor)
        return _posed(system, rows, after, before) | {"signal": signal[..., None]}

    grid = _grid(options, model, record, start=start)
    belief = None if start is None else (start.arrays["mean"][..., 0], start.arrays["cov"])
    arrays = path_by_path(one_path, options, model, (grid.rows, belief), record.values.ndim - 2)
    signal, more = arrays.pop("signal"), arrays.pop("correction")[..., None, None, None]
    query = _query(options, model, grid, arrays)
    if start is not None:
        query = query._replace(diffuse=(False,) * model.states)
        more = more + start.arrays["log_density"][..., None]
    found = query.solve("filter")
    found["log_likelihood"] = nan_where_failed(found["log_likelihood"] + more, found["fault"])
    if grid.families is not None:
        found |= _predicted_signals(arrays["C"], signal, found, grid)
    found = {k: x[..., -record.values.shape[-2] :, :, :] for k, x in found.items()}
    return forward_parts(query, found, _ending(grid, found)), by_path(found["fault"])


def _predicted_signals(C: Array, signal: Array, found: Arrays, grid: Grid) -> Arrays:
    """The innovations' fields, with the moments of the signal on each channel that has a family."""
    assert grid.families is not None
    chosen = has_family(grid.families.groups, C.shape[-2]).reshape((1,) * (C.ndim - 2) + (-1, 1))
    cov = jnp.einsum("...ij,...jk,...lk->...il", C, found["predicted_cov"], C, precision="highest")
    return {
        "innovations": jnp.where(chosen, signal, found["innovations"]),
        "innovation_cov": jnp.where(chosen & chosen.mT, cov, found["innovation_cov"]),
    }


def _ending(grid: Grid, found: Arrays) -> Arrays:
    """The arrays of a `FilterState`. Its belief has taken in the last row's readings."""
    rows, named = grid.rows, {"mean": "mean", "cov": "cov", "log_density": "log_likelihood"}
    state = {name: found[field][..., -1, :, :] for name, field in named.items()}
    state |= dict.fromkeys(("values", "low", "error"), jnp.zeros_like(rows.values[..., -1:, :]))
    state["observed"] = jnp.zeros_like(rows.observed[..., -1:, :])
    state["times"] = jnp.broadcast_to(grid.times[..., -1:, :, 0], (*rows.t.shape[:-1], 1, 2))
    return state | ({"inputs": rows.u[..., -1:, :]} if rows.u.shape[-1] else {})


def simulate(
    _xp: ModuleType,
    options: Options,
    model: NonlinearModel,
    record: Record,
    key: Array,
    paths: tuple[int, ...],
) -> tuple[tuple[Array, Array], Array]:
    """The states and the readings, or the signal where there is a family."""
    model = eqx.tree_at(lambda one: one.family, model, None, is_leaf=lambda x: x is None)
    grid, own = _grid(options, model, record), record.values.ndim - 2
    rows = jax.tree.map(
        lambda x: jnp.broadcast_to(x, (*(paths or (1,)), *x.shape[own:])), grid.rows
    )
    system, keys = _system(options, model, rows), jax.random.split(key, math.prod(paths))
    found = system.each(lambda *path: draw_path(system, *path), rows, keys)
    code = first_cause(grid.fault.ravel(), found["fault"])
    drawn = (nan_where_failed(found[x], code[:, None, None]) for x in ("states", "readings"))
    states, readings = (x.reshape(paths + x.shape[1:]) for x in drawn)
    return (states, readings), code.reshape(paths)


def _grid(
    options: Options,
    model: NonlinearModel,
    record: Record,
    at: Times | None = None,
    start: FilterState | None = None,
) -> Grid:
    m = channels_of(model, 0 if record.inputs is None else record.inputs.shape[-1])
    if m != record.values.shape[-1]:
        raise ValueError(
            f"values has shape {record.values.shape}, read as (..., rows, channels), but "
            f"reading has {m} channels. For many paths of one channel, pass values[..., None]."
        )
    return grid_of(options, model, record, at, start)


def _system(options: Options, model: NonlinearModel, rows: Row) -> System:
    dtype, solver = rows.t.dtype, options.solver
    matrices = [
        x
        for x in ("Q", "R", "start")
        if vars(model)[x] is not None and not callable(vars(model)[x])
    ]
    model = eqx.tree_at(
        lambda one: [getattr(one, x) for x in matrices],
        with_open_closures(model, rows.u.shape[-1], dtype),
        replace_fn=lambda x: with_dtype(x, dtype),
    )
    if solver.method is None:
        solver = solver._replace(method=check_solver(model.solver, None, None).method)
    return System(model, solver, options.parallel)


def _posed(system: System, rows: Row, stepping: Tangent, sensing: Tangent) -> Arrays:
    """One path's problem, with its `fault` and the `correction` of its log-likelihood."""
    arrays, sensor = system.posed(rows, stepping, sensing), sensing.sensor
    code = system.fault(rows, stepping.step, sensor)
    # The engine's own faults come first, so it gets no NaN but those of the user's arrays.
    varying = {"Q": stepping.step.W, "R": sensor.R}
    for name in ("A", "G", "C", "feed", *(k for k, x in varying.items() if x is not None)):
        arrays[name] = finite_part(arrays[name])
    if rows.families is not None:
        for name, blank in (("values", 0), ("error", 1)):
            bad = rows.families.active[..., None] & ~jnp.isfinite(arrays[name])
            arrays[name] = jnp.where(bad, blank, arrays[name])
        noisy = jnp.diagonal(arrays["R"], 0, 1, 2) != 0
        noisy = rows.families.active & (noisy if rows.error is None else noisy | (rows.error != 0))
        code = earliest(code, fault(Cause.FAMILY, (noisy & rows.observed).any(1), rows.number))
    correction = jnp.zeros_like(rows.t) if sensor.correction is None else sensor.correction
    return arrays | {"fault": code.min().reshape(1, 1, 1), "correction": correction.sum()}


def _query(options: Options, model: NonlinearModel, grid: Grid, arrays: Arrays) -> Query:
    code = first_cause(grid.fault, arrays["fault"])
    if options.batch:  # A path that could not be fitted has a model of NaN.
        leaves = jax.tree.leaves(eqx.filter(model, eqx.is_inexact_array))
        unfitted = [jnp.isnan(x).reshape(*code.shape, -1).any(-1) for x in leaves]
        code = first_cause(fault(Cause.COEFFICIENT, jnp.stack(unfitted).any(0)), code)
        arrays = arrays | {name: finite_part(arrays[name]) for name in ("mean", "cov")}
    m, n = arrays["C"].shape[-2:]
    options, diffuse = options._replace(layout=layout_of(n, m)), model.start.diffuse or (False,) * n
    entry = None if grid.places is None else grid.entry
    return Query(
        jnp, options, diffuse, arrays["C"].dtype, arrays | {"fault": code}, None, entry, grid.places
    )
