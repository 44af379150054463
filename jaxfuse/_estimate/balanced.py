"""`method="balanced"`: its assumptions, and its results in the shapes of the exact method's."""

import math
import warnings
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxfuse._base import checks
from jaxfuse._base.faults import NONE
from jaxfuse._engine.kalman.backward import Information
from jaxfuse._engine.kalman.update import Belief
from jaxfuse._engine.passes.at import query_of
from jaxfuse._engine.passes.filters import Side
from jaxfuse._engine.passes.paths import path_shape, shares_gaps
from jaxfuse._engine.passes.problem import Setting, run_tiles
from jaxfuse._engine.passes.routes import Options, Plan
from jaxfuse._engine.rows.data import Data
from jaxfuse._estimate import call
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


def run_checked(
    compiled: Callable[..., Any], options: Options, model: Model, record: Record, *more: object
) -> Any:
    """Check the assumptions, raise a concrete fault, and warn of readings too far apart."""
    _check_assumptions(model, record, options)
    result, coarseness = call.run_checked(
        compiled, options._replace(parallel=False), model, record, *more
    )
    if checks.on_host(coarseness) and np.max(coarseness) > COARSE:
        warnings.warn(
            "The readings are too coarse for method='balanced' to treat as a continuous path: one "
            f"step spans {np.max(coarseness):.2g} filter time constants. Use method='exact'.",
            stacklevel=3,
        )
    return result


def _over_tiles(
    function: Callable[[Setting, Data], tuple[Run, Any, Any]],
    model: Model,
    data: Data,
    options: Options,
) -> tuple[Any, ...]:
    """`function` gives its run, then results with a lane for each path, then those with none."""

    def one_tile(setting: Setting, data: Data) -> tuple[Any, Any]:
        lanes = max(leaf.shape[-1] for leaf in jax.tree.leaves(data))
        values = jnp.broadcast_to(data.values, (*data.values.shape[:2], lanes))
        run, own, common = function(setting, data._replace(values=values))
        own = call.with_nan((own, run.log_likelihood), run.fault)
        common = common, jax.lax.stop_gradient(run.coarseness.max())
        return (*own, run.fault), jax.tree.map(lambda x: x[..., None], common)

    plan = Plan(math.prod(path_shape(data)) if shares_gaps(data) else 1)
    (own, likelihood, code), (common, coarseness) = run_tiles(one_tile, model, data, options, plan)
    return own, common, likelihood, code, coarseness


def smooth(
    options: Options, model: Model, record: Record, at: call.Times | None, covariance: bool
) -> tuple[Any, Any]:
    def one_tile(setting: Setting, data: Data) -> tuple[Run, Any, Any]:
        query = query_of(setting, data)
        run = recipe.run(query.setting, query.data, both=True)
        mean, cov = recipe.smoothed(run, model.continuous)
        belief, code = query.beliefs(Belief(mean[:, :, None], cov[..., None]), run.fault)
        code = query.with_overflow(code, belief.mean + belief.cov)
        return run._replace(fault=code), belief.mean[:, :, 0], belief.cov[..., 0]

    data = call.gather_data(model, record, at)
    mean, cov, likelihood, code, coarseness = _over_tiles(one_tile, model, data, options)
    return ((mean, cov if covariance else None, likelihood, code == NONE), coarseness), code


def forward(options: Options, model: Model, record: Record) -> tuple[Any, Any]:
    def one_tile(setting: Setting, data: Data) -> tuple[Run, Any, Any]:
        run = recipe.run(setting, data, both=False)
        (crossing, cover, _), innovation = run.course, run.visits.innovation
        filtered = predicted = past = jax.vmap(Frame.restored)(run.frame, run.forward)
        if model.continuous:
            predicted = jax.vmap(Frame.restored)(run.frame, run.visits.predicted)
        else:
            reading = crossing, cover.rise, cover.closes
            filtered = jax.vmap(recipe.with_own_reading)(run.frame, run.forward, *reading)
        value, white = (
            jnp.where(cover.closes[..., None], x, jnp.nan)
            for x in (innovation.value, innovation.standardised)
        )
        means = filtered.mean, predicted.mean, value, past.mean[:, :, None]
        return run, (means, white), (filtered.cov, predicted.cov, innovation.cov, past.cov)

    data = call.gather_data(model, record)
    (means, white), covs, likelihood, code, coarseness = _over_tiles(one_tile, model, data, options)
    *beliefs, past = zip(means, covs, strict=True)
    parts = code == NONE, likelihood, *beliefs, white, Side(Belief(*past), None), None
    return (parts, coarseness), code


def backward(options: Options, model: Model, record: Record) -> tuple[Any, Any]:
    def one_tile(setting: Setting, data: Data) -> tuple[Run, Any, Any]:
        run = recipe.run(setting, data, both=True)
        mean, cov = jax.vmap(Frame.restored)(run.frame, run.backward)
        (N, g, E), precision = jax.vmap(recipe.information)(run.frame, run.backward)
        return run, (mean, g[:, :, None]), (cov, N, E[..., None], precision)

    data = call.gather_data(model, record)
    (mean, g), common, likelihood, code, coarseness = _over_tiles(one_tile, model, data, options)
    cov, N, E, precision = common
    return (
        (mean, cov, likelihood, code == NONE, Information(N, g, E), precision),
        coarseness,
    ), code
