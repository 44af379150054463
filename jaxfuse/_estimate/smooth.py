"""The smoother and the likelihood."""

from typing import Any

from jaxtyping import Array, Float

from jaxfuse._base import checks
from jaxfuse._base.faults import NONE
from jaxfuse._engine.kalman.update import Belief
from jaxfuse._engine.passes.at import query_of
from jaxfuse._engine.passes.problem import Setting, make_problem, run_tiles
from jaxfuse._engine.passes.routes import Options
from jaxfuse._engine.passes.smoother import run_likelihood, run_smoother
from jaxfuse._engine.rows.data import Data
from jaxfuse._estimate import balanced, call
from jaxfuse._estimate.result import Estimate
from jaxfuse._model.model import Model
from jaxfuse._record.record import Record


def smooth(
    model: Any,
    record: Any,
    *,
    at: Any = None,
    method: Any = "exact",
    parallel: Any = None,
    covariance: Any = True,
    solver: Any = None,
    stepsize_controller: Any = None,
    max_steps: Any = None,
) -> Estimate:
    """The distribution of the state at each row, given all the readings.

    Args:
        model: a `ContinuousModel` or a `DiscreteModel`.
        record: a `Record`, of one path or many.
        at: times to estimate at instead of the rows, in any order: in a gap, between rows or past
            the end. Whole row numbers for a discrete model.
        method: `"exact"`, or `"balanced"` for the paper's two Kalman-Bucy filters, which treat
            adjacent readings as a continuous path and warn, outside `jit`, if they are too coarse.
        parallel: True joins blocks of rows by an associative scan, False runs row by row, and
            None chooses by back end and shape. The answers are the same.
        covariance: False keeps the means alone.
        solver, stepsize_controller, max_steps: for diffrax, which solves each step between rows
            for `"balanced"` and for coefficients that are functions of t. Both must be adaptive.
            The equations are scaled to order one, so tolerances have no units.

    >>> import jaxfuse as jf
    >>> walk = jf.ContinuousModel.from_covariances(0.0, 1.0, 1.0, 0.0, prior="diffuse")
    >>> estimate = jf.smooth(walk, jf.Record([2.0, 6.0], [0, 4], kind="sample"), at=[2.0])
    >>> round(float(estimate.mean[0, 0]), 4), round(float(estimate.std[0, 0]), 4)
    (4.0, 1.0)
    """
    options = call.options_of(model, record, parallel)
    options = call.with_method(options, model, method, solver, stepsize_controller, max_steps)
    checks.require_flag("covariance", covariance)
    at = call.check_at(at, model, record)
    options = call.with_at(options, record, at)
    if method == "balanced":
        parts = balanced.run_checked(balanced.smooth, options, model, record, at, bool(covariance))
    else:
        parts = call.run_checked(
            _smooth, options, model, record, at, bool(covariance), has_lean=True
        )
    return Estimate(call.times_of(record, at), *parts, labels=record.labels)


def log_likelihood(model: Any, record: Any, *, parallel: Any = None) -> Float[Array, "..."]:
    """The log-density of each path's readings, from one forward pass.

    Every 2π term is kept, also with a diffuse prior. The first reading of a total only sets its
    baseline, and an exact reading that was already known adds nothing.

    >>> import jaxfuse as jf
    >>> noise = jf.DiscreteModel.from_covariances(0.0, 0.5, 1.0, 0.5)
    >>> round(float(jf.log_likelihood(noise, jf.Record([0.0]))), 4)
    -0.9189
    """
    return call.run_checked(
        _log_likelihood, call.options_of(model, record, parallel), model, record, has_lean=True
    )


def smoothed_states(setting: Setting, data: Data, covariance: bool) -> tuple[Any, Any, Any]:
    """For one tile: x at each row or at `data.at`, the log-likelihood and the fault."""
    query, n = query_of(setting, data), setting.layout.states
    wanted = "covariances" if covariance or query.runs_on else "means"
    mean, cov, likelihood, code = run_smoother(make_problem(query.setting, query.data), wanted)
    (mean, cov), code = query.beliefs(Belief(mean[:, :n, None], cov), code)
    return (mean[:, :, 0], cov), likelihood, code


def _smooth(
    options: Options, model: Model, record: Record, at: call.Times | None, covariance: bool
) -> tuple[Any, Any]:
    def one_tile(setting: Setting, data: Data) -> tuple[Any, Any]:
        (mean, cov), likelihood, code = smoothed_states(setting, data, covariance)
        own = call.with_nan((mean, likelihood), code)
        return (*own, code), cov if covariance else None

    data = call.gather_data(model, record, at)
    (mean, likelihood, code), cov = run_tiles(one_tile, model, data, options)
    return (mean, cov, likelihood, code == NONE), code


def _log_likelihood(options: Options, model: Model, record: Record) -> tuple[Any, Any]:
    def one_tile(setting: Setting, data: Data) -> tuple[Any, None]:
        likelihood, code = run_likelihood(make_problem(setting, data))
        return (call.with_nan(likelihood, code), code), None

    return run_tiles(one_tile, model, call.gather_data(model, record), options)[0]
