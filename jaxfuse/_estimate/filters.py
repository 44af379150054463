"""The two filters on their own."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxfuse._base.faults import NONE, first_cause
from jaxfuse._engine.kalman.backward import Information
from jaxfuse._engine.kalman.diffuse import Evidence
from jaxfuse._engine.kalman.update import Belief
from jaxfuse._engine.passes import filters
from jaxfuse._engine.passes.filters import Side
from jaxfuse._engine.passes.problem import Setting, make_problem, run_tiles
from jaxfuse._engine.passes.routes import Options
from jaxfuse._engine.rows.data import Data
from jaxfuse._engine.rows.rows import rows_first
from jaxfuse._estimate import balanced, call
from jaxfuse._estimate.filter_state import FilterState
from jaxfuse._estimate.result import Estimate, for_each_path
from jaxfuse._estimate.stream import (
    check_start,
    continue_from,
    ending,
    make_state,
    outlined,
    resumed,
)
from jaxfuse._model.model import Model
from jaxfuse._record.record import Record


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
    """The state at each row, given the prior and the later readings."""

    # The side that `fuse` takes, with paths and rows first, and g and E as columns.
    future: Information
    prior_precision: Float[Array, "..."]
    continuous: bool = eqx.field(static=True)
    method: str = eqx.field(static=True)


def forward_filter(
    model: Any,
    record: Any,
    *,
    method: Any = "exact",
    parallel: Any = None,
    start: Any = None,
    solver: Any = None,
    stepsize_controller: Any = None,
    max_steps: Any = None,
) -> ForwardEstimate:
    """The state at each row, given the readings up to it.

    While a diffuse state is not yet pinned down its `std` is infinite, and so is the
    log-likelihood of a record that never pins it down.

    Args:
        model, record, method, parallel, solver, stepsize_controller, max_steps: as for `smooth`.
        start: the `.state` of an earlier call, whose record this one continues. It takes the place
            of the prior, and `log_likelihood` then covers all the pieces so far.

    >>> import jaxfuse as jf
    >>> level = jf.DiscreteModel.from_covariances(1.0, 0.0, 1.0, 1.0, prior="diffuse")
    >>> jf.forward_filter(level, jf.Record([1.0, 3.0])).mean[:, 0].round(4).tolist()
    [1.0, 2.0]
    """
    options = call.options_of(model, record, parallel)
    options = call.with_method(options, model, method, solver, stepsize_controller, max_steps)
    check_start(start, model, record, options.layout)
    if method == "exact":
        parts = call.run_checked(
            _forward, options, model, record, outlined(start, None), has_lean=True
        )
    elif start is None:
        parts = balanced.run_checked(balanced.forward, options, model, record)
    else:
        raise ValueError("start cannot be continued by method='balanced'. Use method='exact'.")
    ok, likelihood, filtered, predicted, innovations, standardised, past, state = parts
    times = call.times_of(record)
    return ForwardEstimate(
        times,
        filtered[0],
        filtered[1],
        likelihood,
        ok,
        predicted=Estimate(times, predicted[0], predicted[1], likelihood, ok, labels=record.labels),
        innovations=innovations[0],
        standardised_innovations=standardised,
        stored_innovation_cov=innovations[1],
        state=outlined(state, record.labels),
        past=past,
        continuous=model.continuous,
        method=method if start is None else None,
        labels=record.labels,
    )


def backward_filter(
    model: Any,
    record: Any,
    *,
    method: Any = "exact",
    parallel: Any = None,
    solver: Any = None,
    stepsize_controller: Any = None,
    max_steps: Any = None,
) -> BackwardEstimate:
    """The state at each row, given the prior and the later readings.

    In discrete time the row's own reading counts as a later one, since y(k) shares w(k) with the
    future. The rise of a total across the row counts for neither filter.

    >>> import jaxfuse as jf
    >>> level = jf.DiscreteModel.from_covariances(1.0, 0.0, 1.0, 1.0, prior="diffuse")
    >>> jf.backward_filter(level, jf.Record([1.0, 3.0])).mean[:, 0].round(4).tolist()
    [2.0, 3.0]
    """
    options = call.options_of(model, record, parallel)
    options = call.with_method(options, model, method, solver, stepsize_controller, max_steps)
    if method == "balanced":
        parts = balanced.run_checked(balanced.backward, options, model, record)
    else:
        parts = call.run_checked(_backward, options, model, record)
    return BackwardEstimate(
        call.times_of(record),
        *parts,
        continuous=model.continuous,
        method=method,
        labels=record.labels,
    )


def _split(belief: Belief, code: Any) -> tuple[Any, Any]:
    """The part that each path has for itself, and the part that it may share."""
    return call.with_nan(rows_first(belief.mean[:, 0]), code), rows_first(belief.cov)


def _forward(
    options: Options, model: Model, record: Record, start: FilterState | None
) -> tuple[Any, Any]:
    n, skip = model.states, 0 if start is None else 1

    def one_tile(setting: Setting, data: Data) -> tuple[Any, Any]:
        problem = make_problem(setting, data) if start is None else resumed(setting, data)
        result = filters.filter_forward(problem)
        code = result.forward.tally.fault
        sides = [filters.states_of(side, n) for side in (result.filtered, result.predicted)]
        past = sides[0 if model.continuous else 1]
        beliefs = [filters.settled(side) for side in (*sides, result.innovations)]
        beliefs[2] = beliefs[2]._replace(
            mean=jnp.where(result.used[:, None], beliefs[2].mean, jnp.nan)
        )
        means, covs = zip(*(_split(belief, code) for belief in beliefs), strict=True)
        S, b = past.evidence or (None, None)
        own = (means, *rows_first((call.with_nan(result.standardised, code), past.belief.mean, b)))
        common = (covs, *rows_first((past.belief.cov, S)))
        own, common = jax.tree.map(lambda leaf: leaf[skip:], (own, common))
        likelihood = result.forward.log_likelihood
        if data.carried is not None:
            likelihood = likelihood + data.carried.log_density[0, 0]
        own_end, common_end = ending(setting, data, result)
        return (own, *call.with_nan((likelihood, own_end), code), code), (common, common_end)

    data = call.gather_data(model, record)
    if start is not None:
        model, data = continue_from(start, model, data)
    own, common = run_tiles(one_tile, model, data, options)
    ((means, standardised, mean, b), likelihood, own_end, code), ((covs, cov, S), common_end) = (
        own,
        common,
    )
    past = Side(Belief(mean, cov), None if S is None else Evidence(S, b))
    last_time = {} if data.times is None else {"times": data.times[..., -1:, :]}
    state = make_state(own_end | common_end | last_time, model, options.layout)
    return (
        code == NONE,
        likelihood,
        *zip(means, covs, strict=True),
        standardised,
        past,
        state,
    ), code


def _backward(options: Options, model: Model, record: Record) -> tuple[Any, Any]:
    def one_tile(setting: Setting, data: Data) -> tuple[Any, Any]:
        problem = make_problem(setting, data)
        later, prior, forward, code = filters.filter_backward(
            problem, model.states, model.continuous
        )
        code = first_cause(forward.tally.fault, code)
        mean, cov = _split(filters.combine(Side(prior, None), later)[0], code)
        common = rows_first((later.N, later.E[:, None], filters.precision_of(prior)))
        likelihood = call.with_nan(forward.log_likelihood, code)
        return (mean, rows_first(later.g[:, None]), likelihood, code), (cov, *common)

    own, common = run_tiles(one_tile, model, call.gather_data(model, record), options)
    (mean, g, likelihood, code), (cov, N, E, precision) = own, common
    return (mean, cov, likelihood, code == NONE, Information(N, g, E), precision), code
