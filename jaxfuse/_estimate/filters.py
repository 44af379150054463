"""The two filters on their own."""

from typing import TYPE_CHECKING

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from jaxfuse._base.faults import NONE, nan_where_failed
from jaxfuse._base.types import Method, Tree
from jaxfuse._engine.kalman.backward import Information
from jaxfuse._engine.kalman.diffuse import Evidence
from jaxfuse._engine.kalman.update import Belief
from jaxfuse._engine.passes import filters
from jaxfuse._engine.passes.filters import Side
from jaxfuse._engine.passes.paths import shared
from jaxfuse._engine.passes.problem import Setting, make_problem, run_tiles
from jaxfuse._engine.passes.routes import Options
from jaxfuse._engine.rows.data import Data
from jaxfuse._engine.rows.rows import rows_first
from jaxfuse._estimate import arguments, balanced
from jaxfuse._estimate.call import run_checked
from jaxfuse._estimate.filter_state import FilterState
from jaxfuse._estimate.parts import BackwardParts, EstimateParts, ForwardParts
from jaxfuse._estimate.result import Estimate, for_each_path
from jaxfuse._estimate.stream import (
    check_start,
    continue_from,
    ending,
    outlined,
    resumed,
    with_last_row,
)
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
    model: Model,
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
    log-likelihood of a record that never pins it down.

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
    options = arguments.options_of(model, record, parallel)
    options = arguments.with_method(options, model, method, solver, stepsize_controller, max_steps)
    if start is not None and options.per_path:
        raise ValueError("start cannot go with one model for each path. Use jax.vmap over both.")
    check_start(start, model, record, options.layout)
    if method == "exact":
        parts = run_checked(
            _filter_forward, options, model, record, outlined(start, None), has_lean=True
        )
    elif start is None:
        parts = balanced.run_balanced(balanced.forward_job, options, model, record)
    else:
        raise ValueError("start cannot be continued by method='balanced'. Use method='exact'.")
    times, (_, _, likelihood, ok) = arguments.times_of(record), parts.filtered
    return ForwardEstimate(
        times,
        *parts.filtered,
        predicted=Estimate(times, *parts.predicted, likelihood, ok, labels=record.labels),
        innovations=parts.innovations.mean,
        standardised_innovations=parts.standardised,
        stored_innovation_cov=parts.innovations.cov,
        state=outlined(parts.state, record.labels),
        past=parts.past,
        continuous=model.continuous,
        method=method if start is None else None,
        labels=record.labels,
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
    options: Options, model: Model, record: Record, start: FilterState | None
) -> tuple[ForwardParts, Int[Array, "..."]]:
    def own_rows(tree: Tree) -> Tree:
        """With rows first, and without the one that a piece of a stream takes from the last."""
        return jax.tree.map(lambda leaf: leaf[0 if start is None else 1 :], rows_first(tree))

    def one_tile(setting: Setting, data: Data) -> tuple[ForwardParts, Int[Array, "..."]]:
        problem = make_problem(setting, data) if start is None else resumed(setting, data)
        result = filters.filter_forward(problem)
        code, likelihood = result.forward.tally.fault, result.forward.log_likelihood
        if data.carried is not None:
            likelihood = likelihood + data.carried.log_density[0, 0]

        def reported(side: Side, read: Array | bool = True) -> Belief:
            mean, cov = filters.settled(side)
            mean, cov = own_rows((jnp.where(read, mean[:, 0], jnp.nan), cov))
            return Belief(nan_where_failed(mean, code), shared(cov))

        filtered, predicted = (
            filters.states_of(side, model.states) for side in (result.filtered, result.predicted)
        )
        (mean, cov), evidence = own_rows(filtered if model.continuous else predicted)
        parts = ForwardParts(
            EstimateParts(*reported(filtered), nan_where_failed(likelihood, code), code == NONE),
            reported(predicted),
            reported(result.innovations, result.used),
            nan_where_failed(own_rows(result.standardised), code),
            Side(Belief(mean, shared(cov)), evidence and Evidence(shared(evidence.S), evidence.b)),
            FilterState(ending(setting, data, result), options.layout),
        )
        return parts, code

    data = arguments.gather_data(model, record)
    if start is not None:
        model, data = continue_from(start, model, data)
    parts, code = run_tiles(one_tile, model, data, options)
    assert parts.state is not None
    return parts._replace(state=with_last_row(parts.state, model, data)), code


def _filter_backward(
    options: Options, model: Model, record: Record
) -> tuple[BackwardParts, Int[Array, "..."]]:
    def one_tile(setting: Setting, data: Data) -> tuple[BackwardParts, Int[Array, "..."]]:
        later, prior, likelihood, code = filters.filter_backward(make_problem(setting, data))
        mean, cov = rows_first(filters.combine(Side(prior, None), later)[0])
        N, g, E = rows_first(later)
        parts = BackwardParts(
            EstimateParts.of_tile(mean[:, :, 0], cov, likelihood, code),
            Information(shared(N), g[:, :, None], shared(E[:, :, None])),
            shared(rows_first(filters.prior_precision(prior))),
        )
        return parts, code

    return run_tiles(one_tile, model, arguments.gather_data(model, record), options)
