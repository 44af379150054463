"""`method="balanced"`: its assumptions, and its results in the shapes of the exact method's."""

import math
import warnings
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxfuse._base import checks
from jaxfuse._base.faults import nan_where_failed
from jaxfuse._base.types import Tree
from jaxfuse._engine.kalman.backward import Information
from jaxfuse._engine.kalman.update import Belief
from jaxfuse._engine.passes.at import query_of
from jaxfuse._engine.passes.filters import Side
from jaxfuse._engine.passes.paths import path_shape, shared, shares_gaps
from jaxfuse._engine.passes.problem import Setting, run_tiles
from jaxfuse._engine.passes.routes import Options, Plan
from jaxfuse._engine.rows.data import Data
from jaxfuse._estimate import arguments
from jaxfuse._estimate.arguments import Times
from jaxfuse._estimate.call import run_checked
from jaxfuse._estimate.parts import BackwardParts, EstimateParts, ForwardParts
from jaxfuse._model.model import Model
from jaxfuse._paper import recipe
from jaxfuse._paper.recipe import Frame, Run
from jaxfuse._record.record import Record

COARSE = 0.5  # A step longer than this share of the filter's time constant is no continuous path.


def _check_assumptions(model: Model, record: Record, options: Options) -> None:
    error = record.error
    has_error = error is not None and (not checks.on_host(error) or (np.asarray(error) > 0).any())
    for failed, need in (
        (any(model.start.diffuse or ()), "a state covariance P, and prior is diffuse"),
        (
            model.continuous and "sample" in options.layout.kinds,
            "totals or increments, not samples",
        ),
        (model.continuous and has_error, "a continuous path, and these readings have an error"),
        (options.parallel, "to run row by row, and parallel is True"),
    ):
        if failed:
            raise ValueError(f"method='balanced' needs {need}. Use method='exact'.")


def run_balanced(
    job: Callable[..., tuple[tuple[Tree, Array], Array]],
    options: Options,
    model: Model,
    record: Record,
    *more: object,
) -> Tree:
    """Check the assumptions, raise a concrete fault, and warn of readings too far apart."""
    _check_assumptions(model, record, options)
    result, coarseness = run_checked(job, options._replace(parallel=False), model, record, *more)
    if checks.on_host(coarseness) and np.max(coarseness) > COARSE:
        warnings.warn(
            "The readings are too coarse for method='balanced' to treat as a continuous path: one "
            f"step spans {np.max(coarseness):.2g} filter time constants. Use method='exact'.",
            stacklevel=3,
        )
    return result


def _over_tiles(
    function: Callable[[Setting, Data], tuple[Run, Tree]],
    model: Model,
    data: Data,
    options: Options,
) -> tuple[tuple[Tree, Array], Array]:
    """The parts that `function` gives beside its run, then the coarseness, and the fault."""

    def one_tile(setting: Setting, data: Data) -> tuple[tuple[Tree, Array], Array]:
        lanes = max(leaf.shape[-1] for leaf in jax.tree.leaves(data))
        values = jnp.broadcast_to(data.values, (*data.values.shape[:2], lanes))
        run, parts = function(setting, data._replace(values=values))
        return (parts, _common(jax.lax.stop_gradient(run.coarseness.max()))), run.fault

    plan = Plan(math.prod(path_shape(data)) if shares_gaps(data) else 1)
    return run_tiles(one_tile, model, data, options, plan)


def _common(array: Array) -> Array:
    """The recipe gives no lanes to what the paths of a tile share."""
    return shared(array[..., None])


def _estimate(run: Run, mean: Array, cov: Array | None) -> EstimateParts:
    cov = None if cov is None else cov[..., None]
    return EstimateParts.of_tile(mean, cov, run.log_likelihood, run.fault)


def smooth_job(
    options: Options, model: Model, record: Record, at: Times | None, covariance: bool
) -> tuple[tuple[EstimateParts, Array], Array]:
    def one_tile(setting: Setting, data: Data) -> tuple[Run, EstimateParts]:
        query = query_of(setting, data)
        run = recipe.run_filters(query.setting, query.data, both=True)
        mean, cov = recipe.smoothed(run, model.continuous)
        (mean, cov), code = query.beliefs(Belief(mean[:, :, None], cov[..., None]), run.fault)
        run = run._replace(fault=query.with_overflow(code, mean + cov))
        return run, _estimate(run, mean[:, :, 0], cov[..., 0] if covariance else None)

    return _over_tiles(one_tile, model, arguments.gather_data(model, record, at), options)


def forward_job(
    options: Options, model: Model, record: Record
) -> tuple[tuple[ForwardParts, Array], Array]:
    def one_tile(setting: Setting, data: Data) -> tuple[Run, ForwardParts]:
        run = recipe.run_filters(setting, data, both=False)
        (crossing, cover, _), innovation = run.course, run.visits.innovation
        filtered = predicted = past = jax.vmap(Frame.restored)(run.frame, run.forward)
        if model.continuous:
            predicted = jax.vmap(Frame.restored)(run.frame, run.visits.predicted)
        else:
            reading = crossing, cover.rise, cover.closes
            filtered = jax.vmap(recipe.with_own_reading)(run.frame, run.forward, *reading)
        value, white = (
            nan_where_failed(jnp.where(cover.closes[..., None], x, jnp.nan), run.fault)
            for x in (innovation.value, innovation.standardised)
        )
        return run, ForwardParts(
            _estimate(run, *filtered),
            Belief(nan_where_failed(predicted.mean, run.fault), _common(predicted.cov)),
            Belief(value, _common(innovation.cov)),
            white,
            Side(Belief(past.mean[:, :, None], _common(past.cov)), None),
            None,
        )

    return _over_tiles(one_tile, model, arguments.gather_data(model, record), options)


def backward_job(
    options: Options, model: Model, record: Record
) -> tuple[tuple[BackwardParts, Array], Array]:
    def one_tile(setting: Setting, data: Data) -> tuple[Run, BackwardParts]:
        run = recipe.run_filters(setting, data, both=True)
        (N, g, E), precision = jax.vmap(recipe.information)(run.frame, run.backward)
        return run, BackwardParts(
            _estimate(run, *jax.vmap(Frame.restored)(run.frame, run.backward)),
            Information(_common(N), g[:, :, None], _common(E[..., None])),
            _common(precision),
        )

    return _over_tiles(one_tile, model, arguments.gather_data(model, record), options)
