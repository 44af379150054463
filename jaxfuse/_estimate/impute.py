"""Estimates of the channels themselves."""

import dataclasses
from types import ModuleType
from typing import NamedTuple, cast

import numpy as np
from jaxtyping import Array, Bool, Float

from jaxfuse._base import checks
from jaxfuse._base.arrays import constant, running_max
from jaxfuse._base.faults import NONE, nan_where_failed
from jaxfuse._base.linalg import TOLERABLE
from jaxfuse._estimate import arguments
from jaxfuse._estimate.approximate.kinds import kind_of, options_of
from jaxfuse._estimate.approximate.readings import Group, at_rows, by_group, groups_of
from jaxfuse._estimate.approximate.stand_in import Outcome
from jaxfuse._estimate.arguments import At, Options, Times
from jaxfuse._estimate.call import run_checked, run_compiled
from jaxfuse._estimate.fitted import Fitted, with_parameters
from jaxfuse._estimate.imputed import ApproximateImputed, Imputed
from jaxfuse._estimate.parts import by_path, stored, vectors
from jaxfuse._estimate.query import Query, query_of
from jaxfuse._estimate.rows import Arrays, by_channel, finite_part, marked_rows, take_rows
from jaxfuse._model.approximate import AnyModel, ApproximateModel
from jaxfuse._model.model import Model
from jaxfuse._record.record import Record


def impute(
    model: AnyModel | Fitted, record: Record, *, at: At | None = None, parallel: bool | None = None
) -> Imputed:
    """Fill the gaps: estimate each channel, given all the readings.

    Where `smooth` estimates the state, this estimates what was measured, each channel in its own
    kind and without the error of a reading. A sample gives its signal. A total passes through its
    exact readings, and is followed back from the first. An increment runs from the row before.
    If you have no model, use `fill`, which learns one.

    Args:
        model: a model or a `Fit`, as for `smooth`.
        record: a `Record`, of one path or many, with NaN in its gaps.
        at: times to estimate at instead of the rows: in a gap, between rows or past the end. Whole
            row numbers for a discrete model, and dates for a record that has them. With increments
            they must rise: each runs from the time before, and the first from the record's start.
        parallel: True joins blocks of rows by an associative scan, False runs row by row, and
            None chooses. The answers are the same.

    Returns:
        An `Imputed`. Its `mean` and `std` are `(..., N, m)`, for N rows or times and m channels.
        `rate` and `rate_std` give the rate of each total or increment, and `to_pandas()` a table.
        For a model that is not linear and Gaussian it is an `ApproximateImputed`.

    >>> import jaxfuse as jf
    >>> flow = jf.ContinuousModel.from_covariances(0.0, 0.0, 1.0, 1.0, prior="diffuse")
    >>> meter = jf.Record([float("nan"), 10.0, float("nan"), 14.0], [0, 1, 2, 3], kind="total")
    >>> jf.impute(flow, meter).mean[:, 0].round(3).tolist()
    [8.0, 10.0, 12.0, 14.0]
    """
    if isinstance(model, Fitted):
        return cast(
            Imputed,
            with_parameters(model, lambda near: impute(near, record, at=at, parallel=parallel)),
        )
    imputed = estimate_channels(model, record, at, parallel)
    if isinstance(imputed, ApproximateImputed):
        Outcome(imputed.converged, imputed.rounds, None).warn(imputed.rate.dtype)
    if imputed.remainder is None or not checks.on_host(imputed.remainder):
        return imputed
    remainder, std = np.asarray(imputed.remainder, float), np.asarray(imputed.std)
    if not ((std > 0) & (np.abs(remainder) > TOLERABLE * std)).any():
        return imputed
    return dataclasses.replace(imputed, mean=np.asarray(imputed.mean) + remainder, remainder=None)


def estimate_channels(
    model: AnyModel, record: Record, at: At | None = None, parallel: bool | None = None
) -> Imputed:
    """`impute`, always in the working dtype."""
    options = options_of(model, record, parallel)
    times, layout = arguments.check_at(at, model, record), options.layout
    if times is not None and "increment" in layout.kinds:
        if isinstance(times.given, np.ndarray):
            falls = np.diff(times.given, prepend=-np.inf) < 0
            checks.refuse(
                "at", falls, "falls, but each increment runs from the time before. Sort it."
            )
        again = tuple(np.flatnonzero(layout.is_kind("increment")).tolist())
        options = options._replace(layout=layout._replace(summed=layout.summed + again))
    if checks.on_host(record.mask):
        unread = ~np.asarray(record.mask).any(-2) & layout.is_kind("total")
        checks.refuse("channel", unread, "is a total with no reading, so its level is unknown.")
    options, given = arguments.with_at(options, record, times), (record, times)
    times, named = arguments.times_of(record, times), {"labels": record.labels, "kind": record.kind}
    if not isinstance(model, ApproximateModel):
        return Imputed(times, *run_checked(_impute, options, model, *given), **named)
    parts, outcome, groups = run_compiled(_impute_stand_in, options, model, *given)
    return ApproximateImputed(times, *parts, groups=groups, **outcome._asdict(), **named)


class _Channels(NamedTuple):
    """The fields of an `Imputed` that follow its times."""

    mean: Float[Array, "..."]
    rate: Float[Array, "..."]
    variances: tuple[Float[Array, "..."], Float[Array, "..."]]
    ok: Bool[Array, "..."]
    remainder: Float[Array, "..."] | None


def _impute(
    xp: ModuleType, options: Options, model: Model, record: Record, at: Times | None
) -> tuple[_Channels, Array]:
    query = query_of(xp, options, model, record, at)
    found = query.solve("impute")
    return _channels(query, found), by_path(found["fault"])


def _impute_stand_in(
    xp: ModuleType, options: Options, model: ApproximateModel, record: Record, at: Times | None
) -> tuple[tuple[_Channels, Outcome, tuple[Group, ...]], Array]:
    stand_in, shape = kind_of(model).settle(options, model, record, at), record.values.shape
    query, found = stand_in.query, stand_in.query.solve("impute")
    parts, outcome = _channels(query, found), stand_in.outcome(found)
    groups = groups_of(xp, model.family, shape, query.dtype, options.batch)
    if query.entry is not None:  # An argument holds from its row to the next, as a stack does.
        rows = query.pick(query.entry)
        groups = at_rows(groups, lambda x: vectors(take_rows(x[..., None], rows)))
    variance, signal = (xp.broadcast_to(x, parts.mean.shape) for x in parts.variances)
    mean, variance = by_group(
        lambda family, *moments: family._moments(*moments),
        groups,
        (parts.mean, variance),
        parts.rate,
        signal,
    )
    rate = nan_where_failed(parts.rate, stand_in.fault(found)[..., None, None])
    parts = _Channels(mean, rate, (variance, signal), outcome.converged, parts.remainder)
    return (parts, outcome, groups), by_path(found["fault"])


def _channels(query: Query, found: Arrays) -> _Channels:
    layout = query.options.layout
    m = len(layout.kinds)
    code, mean, variances = found["fault"], query.pick(found["mean"]), query.pick(found["cov"])
    rate, rate_variance = mean[..., :m, :], variances[..., :m, :]
    value, variance, remainder = rate, rate_variance, None
    if layout.summed:  # A sample is its signal, and any other channel its last accumulator.
        last = {channel: m + place for place, channel in enumerate(layout.summed)}
        own = np.array([last.get(channel, channel) for channel in range(m)])
        value, variance = mean[..., own, :], variances[..., own, :]
    if "total" in layout.kinds:
        level, low = _baselines(query)
        rise = value + low
        value = nan_where_failed(rise + level, code)
        if "low" in query.arrays:
            remainder = vectors(nan_where_failed(constant(rise - (value - level)), code))
    both = vectors(stored(query, variance)), vectors(stored(query, rate_variance))
    ok = by_path(code == NONE)
    return _Channels(vectors(value), vectors(rate), both, ok, remainder)


def _baselines(query: Query) -> tuple[Array, Array | float]:
    """What the accumulator of each total counts from: its latest reading, or else its first.

    It comes in two parts, the second being what float32 drops.
    """
    xp, arrays, observed = query.xp, query.arrays, query.arrays["observed"]
    latest = query.pick(running_max(marked_rows(observed, observed.shape[-3]), -3))
    rows = xp.maximum(latest, xp.argmax(observed, -3, keepdims=True).astype(np.int32))
    is_total = by_channel(query.options.layout.is_kind("total"), observed.ndim)

    def level(name: str) -> Array:
        return xp.where(is_total, finite_part(take_rows(arrays[name], rows)), 0).astype(query.dtype)

    return level("values"), level("low") if "low" in arrays else 0.0
