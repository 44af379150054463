"""The two filters on their own."""

from types import ModuleType
from typing import TYPE_CHECKING, cast

import equinox as eqx
from jaxtyping import Array, Float

from jaxfuse._base.pickles import storable
from jaxfuse._base.types import Method
from jaxfuse._engine.scan.filters import Side
from jaxfuse._engine.scan.kalman.backward import Information
from jaxfuse._estimate import arguments, balanced, stream
from jaxfuse._estimate.approximate.kinds import kind_of, options_of
from jaxfuse._estimate.approximate.predictive import Signal, on_readings_scale
from jaxfuse._estimate.arguments import Options
from jaxfuse._estimate.call import run_checked, run_compiled
from jaxfuse._estimate.filter_state import FilterState
from jaxfuse._estimate.forward import filtered_parts
from jaxfuse._estimate.parts import (
    BackwardParts,
    ForwardParts,
    backward_parts,
    by_path,
)
from jaxfuse._estimate.query import query_of
from jaxfuse._estimate.result import Estimate, for_each_path
from jaxfuse._model.approximate import AnyModel, ApproximateModel
from jaxfuse._model.model import Model
from jaxfuse._record.record import Record

if TYPE_CHECKING:
    from diffrax import AbstractAdaptiveSolver, AbstractAdaptiveStepSizeController


class ForwardEstimate(Estimate):
    """The state at each row, given the readings up to and including it.

    Attributes:
        predicted: the same without the row's own readings.
        innovations: `(..., N, m)`: each reading less its prediction from the rows before. For a
            total that is its rise since its last reading. NaN where there is no such reading.
        standardised_innovations: `(..., N, m)`: independent and standard normal if the model is
            right. NaN also for the readings that go to pin down diffuse states.
        state: what `forward_filter(start=...)` needs to go on with the next piece of the record.
            None with `method="balanced"`.
        innovation_cov: `(..., N, m, m)`, the covariance of `innovations`.

    >>> import jaxfuse as jf
    >>> level = jf.DiscreteModel.from_covariances(1.0, 0.0, 1.0, 1.0, prior="diffuse")
    >>> jf.forward_filter(level, jf.Record([1.0, 3.0])).innovations[1].round(4).tolist()
    [2.0]
    """

    predicted: Estimate
    innovations: Float[Array, "..."]
    standardised_innovations: Float[Array, "..."]
    stored_innovation_cov: Float[Array, "..."]
    state: FilterState | None
    past: Side  # The side that `fuse` takes, with paths and rows first.
    continuous: bool = eqx.field(static=True)
    method: str | None = eqx.field(static=True)  # None if earlier pieces count in the likelihood.

    @property
    def innovation_cov(self) -> Float[Array, "... rows m m"]:
        """`(..., N, m, m)`, the covariance of `innovations`."""
        return for_each_path(self.stored_innovation_cov, self.ok, 3)


@storable
class FamilyForwardEstimate(ForwardEstimate):
    """The same with the mean and the variance of each signal, given the rows before."""

    signal: Signal


class BackwardEstimate(Estimate):
    """The state at each row, given the prior and the later readings.

    Attributes:
        future: the later readings as information, in the form that `fuse` takes.
        prior_precision: `(N, n, n)`, the inverse of the state's covariance before any reading.

    >>> import jaxfuse as jf
    >>> level = jf.DiscreteModel.from_covariances(1.0, 0.0, 1.0, 1.0, prior="diffuse")
    >>> jf.backward_filter(level, jf.Record([1.0, 3.0])).std[1].round(4).tolist()
    [1.0]
    """

    future: Information
    prior_precision: Float[Array, "..."]
    continuous: bool = eqx.field(static=True)
    method: str = eqx.field(static=True)


def forward_filter(
    model: AnyModel,
    record: Record,
    *,
    method: Method = "exact",
    parallel: bool | None = None,
    start: FilterState | None = None,
    solver: "AbstractAdaptiveSolver | None" = None,
    stepsize_controller: "AbstractAdaptiveStepSizeController | None" = None,
    max_steps: int | None = None,
) -> ForwardEstimate:
    """The state at each row, given the readings up to it.

    While a diffuse state is not yet pinned down its `std` is infinite, and so is the
    log-likelihood of a record that never pins it down. On a channel with a family, an innovation is
    standardised by its own variance alone, and is not normal.

    Args:
        model: as for `smooth`.
        record: a `Record`, of one path or many.
        method: as for `smooth`.
        parallel: as for `smooth`.
        start: the `.state` of an earlier call, whose record this one continues. It takes the place
            of the prior, and `log_likelihood` then covers all the pieces so far.
        solver: as for `smooth`.
        stepsize_controller: as for `smooth`.
        max_steps: as for `smooth`.

    Returns:
        A `ForwardEstimate`, which also has the predictions and the innovations.

    >>> import jaxfuse as jf
    >>> level = jf.DiscreteModel.from_covariances(1.0, 0.0, 1.0, 1.0, prior="diffuse")
    >>> jf.forward_filter(level, jf.Record([1.0, 3.0])).mean[:, 0].round(4).tolist()
    [1.0, 2.0]
    """
    options = options_of(model, record, parallel)
    options = arguments.with_method(options, model, method, solver, stepsize_controller, max_steps)
    if start is not None and options.batch:
        raise ValueError("start cannot go with one model for each path. Use jax.vmap over both.")
    stream.check_start(start, model, record, options.layout)
    more = {}
    if method == "exact":
        bare = start and stream.state_of(start.arrays, start.layout, None)
        if isinstance(model, ApproximateModel):
            parts, signal = run_compiled(_filter_approximately, options, model, record, bare)
            more = {} if signal is None else {"signal": signal}
        else:
            parts = run_checked(_filter_forward, options, model, record, bare)
    elif start is None:
        parts = balanced.run_balanced(balanced.forward_job, options, cast(Model, model), record)
    else:
        raise ValueError("start cannot be continued by method='balanced'. Use method='exact'.")
    times, (_, _, likelihood, ok) = arguments.times_of(record), parts.filtered
    return (FamilyForwardEstimate if more else ForwardEstimate)(
        times,
        *parts.filtered,
        predicted=Estimate(times, *parts.predicted, likelihood, ok, labels=record.labels),
        innovations=parts.innovations.mean,
        standardised_innovations=parts.standardised,
        stored_innovation_cov=parts.innovations.cov,
        state=stream.state_of(parts.state, options.layout, record.labels),
        past=parts.past,
        continuous=model.continuous,
        method=method if start is None else None,
        labels=record.labels,
        **more,
    )


def backward_filter(
    model: Model,
    record: Record,
    *,
    method: Method = "exact",
    parallel: bool | None = None,
    solver: "AbstractAdaptiveSolver | None" = None,
    stepsize_controller: "AbstractAdaptiveStepSizeController | None" = None,
    max_steps: int | None = None,
) -> BackwardEstimate:
    """The state at each row, given the prior and the later readings.

    In discrete time the row's own reading counts as a later one, since y(k) shares w(k) with the
    future. The rise of a total across the row counts for neither filter.

    Args:
        model: as for `smooth`.
        record: a `Record`, of one path or many.
        method: as for `smooth`.
        parallel: as for `smooth`.
        solver: as for `smooth`.
        stepsize_controller: as for `smooth`.
        max_steps: as for `smooth`.

    Returns:
        A `BackwardEstimate`, which `fuse` combines with the forward filter's.

    >>> import jaxfuse as jf
    >>> level = jf.DiscreteModel.from_covariances(1.0, 0.0, 1.0, 1.0, prior="diffuse")
    >>> jf.backward_filter(level, jf.Record([1.0, 3.0])).mean[:, 0].round(4).tolist()
    [2.0, 3.0]
    """
    options = arguments.options_of(model, record, parallel)
    options = arguments.with_method(options, model, method, solver, stepsize_controller, max_steps)
    if method == "balanced":
        parts = balanced.run_balanced(balanced.backward_job, options, model, record)
    else:
        parts = run_checked(_filter_backward, options, model, record)
    return BackwardEstimate(
        arguments.times_of(record),
        *parts.estimate,
        parts.future,
        parts.prior_precision,
        continuous=model.continuous,
        method=method,
        labels=record.labels,
    )


def _filter_forward(
    xp: ModuleType, options: Options, model: Model, record: Record, start: FilterState | None
) -> tuple[ForwardParts, Array]:
    query = query_of(xp, options, model, record, start=start)
    return filtered_parts(query, query.solve("filter"), model, record, start)


def _filter_approximately(
    xp: ModuleType,
    options: Options,
    model: ApproximateModel,
    record: Record,
    start: FilterState | None,
) -> tuple[tuple[ForwardParts, Signal | None], Array]:
    parts, code = kind_of(model).forward(xp, options, model, record, start)
    if model.family is None:
        return (parts, None), code
    return on_readings_scale(parts, model.family, record, options.batch), code


def _filter_backward(
    xp: ModuleType, options: Options, model: Model, record: Record
) -> tuple[BackwardParts, Array]:
    query = query_of(xp, options, model, record)
    found = query.solve("backward")
    return backward_parts(query, found), by_path(found["fault"])
