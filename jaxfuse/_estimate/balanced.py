"""`method="balanced"`: its assumptions, and its results in the shapes of the exact method's."""

import math
import warnings
from collections.abc import Callable
from types import ModuleType

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxfuse._base import checks
from jaxfuse._base.faults import Cause, fault, first_cause
from jaxfuse._base.types import Tree
from jaxfuse._engine.devices import over_first_axis, whole_fields
from jaxfuse._engine.problem import SHARED, Problem
from jaxfuse._engine.rows.varying import Source, Steps
from jaxfuse._engine.scan.paths import Fields, Tiling, map_paths
from jaxfuse._engine.scan.tile import rounded, setting_of
from jaxfuse._estimate.arguments import Options, Times
from jaxfuse._estimate.call import run_compiled
from jaxfuse._estimate.functions import steps_to_rows
from jaxfuse._estimate.parts import (
    BackwardParts,
    EstimateParts,
    ForwardParts,
    backward_parts,
    by_path,
    estimate_parts,
    forward_parts,
)
from jaxfuse._estimate.per_path import each_path
from jaxfuse._estimate.query import Query, query_of
from jaxfuse._estimate.rows import Arrays
from jaxfuse._model.model import Model
from jaxfuse._paper import recipe
from jaxfuse._paper.recipe import Frame, Run
from jaxfuse._record.record import Record

COARSE = 0.5  # A step longer than this share of the filter's time constant is no continuous path.
_SHARED = SHARED | {"coarseness"}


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
    result, coarseness = run_compiled(_for_each_model, options, model, record, job, *more)
    if checks.on_host(coarseness) and (worst := np.asarray(coarseness).max()) > COARSE:
        warnings.warn(
            "The readings are too coarse for method='balanced' to treat as a continuous path: one "
            f"step spans {worst:.2g} filter time constants. Use method='exact'.",
            stacklevel=3,
        )
    return result


def _for_each_model(
    _xp: ModuleType,
    options: Options,
    models: Model,
    record: Record,
    job: Callable[..., Tree],
    *more: object,
) -> Tree:
    """The recipe reads a model between the rows, so a batch of models is taken apart."""
    if not options.batch:
        return job(options, models, record, *more)
    arrays, rest = eqx.partition(models, eqx.is_array)
    alone = options._replace(batch=0, sharding=None)
    return each_path(
        lambda path, own: job(alone, eqx.combine(own, rest), path, *more), record, arrays
    )


def _over_tiles(report: Callable[[Run], Fields], query: Query, model: Model, both: bool) -> Arrays:
    """What `report` makes of each tile's run, with the likelihood, the coarseness and the fault."""
    source, paths = Source(model, query.options.solver), query.arrays["values"].shape[:-3]

    def one_tile(problem: Problem, steps: Steps | None) -> Fields:
        steps = jax.tree.map(lambda x: x[:, 0, 0, 0], steps)
        run = recipe.run_filters(setting_of(query.job("smooth"), problem), source, steps, both)
        found = {"fault": run.fault, "log_likelihood": run.log_likelihood}
        found["coarseness"] = jax.lax.stop_gradient(run.coarseness.max())[None]
        # The recipe gives no lanes to what the paths of a tile share, and no columns to vectors.
        return found | {
            name: x if x.ndim == 1 else x[..., None] if name in _SHARED else x[:, :, None]
            for name, x in report(run).items()
        }

    def locally(given: tuple[Problem, Steps | None]) -> Arrays:
        return map_paths(one_tile, *given, _SHARED, Tiling(math.prod(paths), 1))

    problem = rounded(Problem(**query.arrays), query.dtype)
    steps = None if query.times is None else steps_to_rows(query.arrays, query.times, query.entry)
    whole = whole_fields(problem, _SHARED)
    return over_first_axis(locally, (problem, steps), query.options.sharding, whole)


def smooth_job(
    options: Options, model: Model, record: Record, at: Times | None, covariance: bool
) -> tuple[tuple[EstimateParts, Array], Array]:
    def report(run: Run) -> Fields:
        mean, cov = recipe.smoothed(run, model.continuous)
        finite = jnp.isfinite(mean).all((0, 1)) & jnp.isfinite(cov).all()
        code = first_cause(run.fault, fault(Cause.OVERFLOW, ~finite, len(mean) - 1))
        return {"mean": mean, "fault": code} | ({"cov": cov} if covariance else {})

    query = query_of(jnp, options, model, record, at)
    found = _over_tiles(report, query, model, both=True)
    return (estimate_parts(query, found), found["coarseness"]), by_path(found["fault"])


def forward_job(
    options: Options, model: Model, record: Record
) -> tuple[tuple[ForwardParts, Array], Array]:
    def report(run: Run) -> Fields:
        (crossing, cover, _), innovation = run.course, run.visits.innovation
        filtered = predicted = jax.vmap(Frame.restored)(run.frame, run.forward)
        if model.continuous:
            predicted = jax.vmap(Frame.restored)(run.frame, run.visits.predicted)
        else:
            reading = crossing, cover.rise, cover.closes
            filtered = jax.vmap(recipe.with_own_reading)(run.frame, run.forward, *reading)
        return {
            "mean": filtered.mean,
            "cov": filtered.cov,
            "predicted_mean": predicted.mean,
            "predicted_cov": predicted.cov,
            "innovations": jnp.where(cover.closes[..., None], innovation.value, jnp.nan),
            "innovation_cov": innovation.cov,
            "standardised": jnp.where(cover.closes[..., None], innovation.standardised, jnp.nan),
        }

    query = query_of(jnp, options, model, record)
    found = _over_tiles(report, query, model, both=False)
    return (forward_parts(query, found, None), found["coarseness"]), by_path(found["fault"])


def backward_job(
    options: Options, model: Model, record: Record
) -> tuple[tuple[BackwardParts, Array], Array]:
    def report(run: Run) -> Fields:
        mean, cov = jax.vmap(Frame.restored)(run.frame, run.backward)
        (N, g, E), precision = jax.vmap(recipe.information)(run.frame, run.backward)
        return {"mean": mean, "cov": cov, "N": N, "g": g, "E": E[..., None], "precision": precision}

    query = query_of(jnp, options, model, record)
    found = _over_tiles(report, query, model, both=True)
    return (backward_parts(query, found), found["coarseness"]), by_path(found["fault"])
