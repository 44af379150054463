"""The smoother and the likelihood."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxfuse._base import checks
from jaxfuse._base.faults import NONE, Cause, fault, first_cause
from jaxfuse._engine.kalman.update import Belief
from jaxfuse._engine.passes.careful import run_likelihood, run_smoother
from jaxfuse._engine.passes.problem import Setting, make_problem
from jaxfuse._engine.rows.at import insert_rows, run_on
from jaxfuse._engine.rows.data import Data, take_rows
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
    choices = solver, stepsize_controller, max_steps
    options = balanced.options_for(model, record, method, parallel, *choices)
    checks.require_flag("covariance", covariance)
    at = call.check_at(at, model, record)
    if method == "balanced":
        parts = balanced.run_checked(balanced.smooth, options, model, record, at, bool(covariance))
    else:
        parts = call.run_checked(_smooth, options, model, record, at, bool(covariance))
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
        _log_likelihood, call.options_of(model, record, parallel), model, record
    )


def smoothed_states(setting: Setting, data: Data, covariance: bool) -> tuple[Any, Any, Any]:
    """For one tile: x at each row or at `data.at`, the log-likelihood and the fault."""
    n, places = setting.layout.states, None
    if data.at is not None:
        setting, data, places = insert_rows(setting, data)
    beyond = places is not None and not setting.layout.continuous

    def view(belief: Belief, _: Any) -> tuple[Any, Any]:
        return belief.mean[:n], belief.cov[:n, :n] if covariance or beyond else None

    results, likelihood, code = run_smoother(make_problem(setting, data), view)
    if places is not None:
        results = jax.tree.map(lambda leaf: take_rows(leaf, places), results)
    if beyond:
        results = run_on(Belief(*results), setting, data)
        finite = jnp.isfinite(results.cov + results.mean).all((0, 1, 2))
        code = first_cause(code, fault(Cause.OVERFLOW, ~finite, len(data.values) - 1))
    return results, likelihood, code


@eqx.filter_jit
def _smooth(
    options: call.Options, model: Model, record: Record, at: call.Times | None, covariance: bool
) -> tuple[Any, Any]:
    def one_tile(setting: Setting, data: Data) -> tuple[Any, Any]:
        (mean, cov), likelihood, code = smoothed_states(setting, data, covariance)
        own = call.poison((mean[:, :, 0], likelihood), code)
        return (*own, code), cov if covariance else None

    data = call.gather_data(model, record, at)
    (mean, likelihood, code), cov = call.over_tiles(one_tile, model, data, options)
    return (mean, cov, likelihood, code == NONE), code


@eqx.filter_jit
def _log_likelihood(options: call.Options, model: Model, record: Record) -> tuple[Any, Any]:
    def one_tile(setting: Setting, data: Data) -> tuple[Any, None]:
        likelihood, code = run_likelihood(make_problem(setting, data))
        return (call.poison(likelihood, code), code), None

    return call.over_tiles(one_tile, model, call.gather_data(model, record), options)[0]
