"""The smoother and the likelihood."""

from functools import partial
from types import ModuleType
from typing import TYPE_CHECKING, cast

from jaxtyping import Array, Float

from jaxfuse._base import checks
from jaxfuse._base.types import Method
from jaxfuse._estimate import arguments, balanced
from jaxfuse._estimate.approximate.kinds import kind_of, options_of
from jaxfuse._estimate.approximate.stand_in import Outcome
from jaxfuse._estimate.arguments import At, Options, Times
from jaxfuse._estimate.call import run_checked, run_compiled
from jaxfuse._estimate.fitted import Fitted, with_parameters
from jaxfuse._estimate.parts import EstimateParts, by_path, estimate_parts
from jaxfuse._estimate.query import query_of
from jaxfuse._estimate.result import ApproximateEstimate, Estimate, estimate_of
from jaxfuse._model.approximate import AnyModel, ApproximateModel
from jaxfuse._model.model import Model
from jaxfuse._record.record import Record

if TYPE_CHECKING:
    from diffrax import AbstractAdaptiveSolver, AbstractAdaptiveStepSizeController


def smooth(
    model: AnyModel | Fitted,
    record: Record,
    *,
    at: At | None = None,
    method: Method = "exact",
    parallel: bool | None = None,
    covariance: bool = True,
    solver: "AbstractAdaptiveSolver | None" = None,
    stepsize_controller: "AbstractAdaptiveStepSizeController | None" = None,
    max_steps: int | None = None,
) -> Estimate:
    """The distribution of the state at each row, given all the readings.

    Args:
        model: a `ContinuousModel`, `DiscreteModel`, `GeneralisedModel` or `NonlinearModel`. The
            model of a fit with `per_path=True` gives each path its own. With the `Fit` itself, the
            uncertainty of its parameters widens the variances.
        record: a `Record`, of one path or many.
        at: times to estimate at instead of the rows, in any order: in a gap, between rows or past
            the end. Whole row numbers for a discrete model, and dates for a record that has them.
        method: `"exact"`, or `"balanced"` for the paper's two Kalman-Bucy filters, which treat
            adjacent readings as a continuous path and warn, outside `jit`, if they are too coarse.
        parallel: True joins blocks of rows by an associative scan, False runs row by row, and
            None chooses by back end and shape. The answers are the same.
        covariance: False keeps the means alone, which takes far less memory with many states.
        solver: the diffrax solver for each step between rows, which `"balanced"` needs, as do
            coefficients that are functions of t. It must be adaptive.
        stepsize_controller: its controller, also adaptive. The equations are scaled to order one,
            so the tolerances have no units.
        max_steps: the most steps that the solver may take between two rows.

    Returns:
        An `Estimate`, with `mean` `(..., N, n)`, `cov`, `std` and the `log_likelihood`. For the
        last two kinds of model it is an `ApproximateEstimate`, which says whether it `converged`.

    Examples:
        >>> import jaxfuse as jf
        >>> walk = jf.ContinuousModel.from_covariances(0.0, 1.0, 1.0, 0.0, prior="diffuse")
        >>> estimate = jf.smooth(walk, jf.Record([2.0, 6.0], [0, 4], kind="sample"), at=[2.0])
        >>> round(float(estimate.mean[0, 0]), 4), round(float(estimate.std[0, 0]), 4)
        (4.0, 1.0)
    """
    if isinstance(model, Fitted):
        choices = {"at": at, "method": method, "parallel": parallel, "covariance": covariance}
        choices |= {"solver": solver, "stepsize_controller": stepsize_controller}
        return cast(
            Estimate,
            with_parameters(model, partial(smooth, record=record, max_steps=max_steps, **choices)),
        )
    options = options_of(model, record, parallel)
    options = arguments.with_method(options, model, method, solver, stepsize_controller, max_steps)
    checks.require_flag("covariance", covariance)
    times = arguments.check_at(at, model, record)
    options, given = arguments.with_at(options, record, times), (record, times, bool(covariance))
    if isinstance(model, ApproximateModel):
        parts, outcome = run_compiled(_smooth_stand_in, options, model, *given)
        outcome.warn(parts.mean.dtype)
        times = arguments.times_of(record, times)
        return ApproximateEstimate(times, *parts, *outcome, labels=record.labels)
    if method == "balanced":
        parts = balanced.run_balanced(balanced.smooth_job, options, model, *given)
    else:
        parts = run_checked(_smooth, options, model, *given)
    return estimate_of(arguments.times_of(record, times), parts, record.labels)


def log_likelihood(
    model: AnyModel, record: Record, *, parallel: bool | None = None
) -> Float[Array, "..."]:
    """The log-density of each path's readings, from one forward pass.

    Every 2π term is kept, also with a diffuse prior. The first reading of a total only sets its
    baseline, and an exact reading that was already known adds nothing.

    Args:
        model: a model of any kind that `smooth` takes.
        record: a `Record`, of one path or many.
        parallel: as for `smooth`.

    Returns:
        One number for each path. Under `jit` it is NaN for a path whose input is bad, or whose
        approximation did not converge.

    Examples:
        >>> import jaxfuse as jf
        >>> noise = jf.DiscreteModel.from_covariances(0.0, 0.5, 1.0, 0.5)
        >>> round(float(jf.log_likelihood(noise, jf.Record([0.0]))), 4)
        -0.9189
    """
    options = options_of(model, record, parallel)
    if isinstance(model, ApproximateModel):
        return run_compiled(_likelihood_of_stand_in, options, model, record)
    return run_checked(_log_likelihood, options, model, record)


def _smooth(
    xp: ModuleType,
    options: Options,
    model: Model,
    record: Record,
    at: Times | None,
    covariance: bool,
) -> tuple[EstimateParts, Array]:
    query = query_of(xp, options, model, record, at)
    found = query.solve("smooth" if covariance else "means")
    return estimate_parts(query, found), by_path(found["fault"])


def _log_likelihood(
    xp: ModuleType, options: Options, model: Model, record: Record
) -> tuple[Array, Array]:
    found = query_of(xp, options, model, record).solve("likelihood")
    return by_path(found["log_likelihood"]), by_path(found["fault"])


def _smooth_stand_in(
    _xp: ModuleType,
    options: Options,
    model: ApproximateModel,
    record: Record,
    at: Times | None,
    covariance: bool,
) -> tuple[tuple[EstimateParts, Outcome], Array]:
    stand_in = kind_of(model).settle(options, model, record, at)
    found = stand_in.query.solve("smooth" if covariance else "means")
    parts, outcome = estimate_parts(stand_in.query, found), stand_in.outcome(found)
    parts = parts._replace(log_likelihood=stand_in.log_likelihood(found), ok=outcome.converged)
    return (parts, outcome), by_path(found["fault"])


def _likelihood_of_stand_in(
    _xp: ModuleType, options: Options, model: ApproximateModel, record: Record
) -> tuple[Array, Array]:
    stand_in = kind_of(model).settle(options, model, record, None)
    found = stand_in.query.solve("likelihood")
    return stand_in.log_likelihood(found), stand_in.fault(found)
