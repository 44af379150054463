"""Estimates of the channels themselves."""

import dataclasses
from types import ModuleType
from typing import TYPE_CHECKING, NamedTuple

import equinox as eqx
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxfuse._base import checks
from jaxfuse._base import linalg as la
from jaxfuse._base.arrays import constant, running_max
from jaxfuse._base.compiling import computed
from jaxfuse._base.faults import NONE, messages_in, nan_where_failed
from jaxfuse._base.linalg import TOLERABLE
from jaxfuse._base.types import HostOrDevice
from jaxfuse._estimate import arguments
from jaxfuse._estimate.arguments import At, Options, Times
from jaxfuse._estimate.call import run_checked
from jaxfuse._estimate.parts import by_path, stored, vectors
from jaxfuse._estimate.query import Query, query_of
from jaxfuse._estimate.result import Names, column_names, for_each_path
from jaxfuse._estimate.rows import by_channel, finite_part, marked_rows, take_rows
from jaxfuse._model.model import Model
from jaxfuse._record.record import Record

if TYPE_CHECKING:
    import pandas as pd

    from jaxfuse._record.labels import Labels


class Imputed(eqx.Module):
    """The channels at each row, in their own kind and without reading error.

    Attributes:
        times: the record's times, or those of `at`.
        mean: `(..., N, m)`. Where float32 is too coarse for a large total, this is in NumPy's
            float64. Under `jit` it cannot be, and `std` then covers the rounding.
        std: `(..., N, m)`, the standard deviation of `mean`.
        rate: `(..., N, m)`: C x + Du u + output_offset. For a total or an increment that is its
            rate at that instant, and for a sample it equals `mean`.
        rate_std: `(..., N, m)`, the standard deviation of `rate`.
        ok: as in `Estimate`.
        message: as in `Estimate`.

    >>> import jaxfuse as jf
    >>> flow = jf.ContinuousModel.from_covariances(0.0, 0.0, 1.0, 1.0, prior="diffuse")
    >>> meter = jf.Record([float("nan"), 10.0, float("nan"), 14.0], [0, 1, 2, 3], kind="total")
    >>> jf.impute(flow, meter).rate[:, 0].round(3).tolist()
    [2.0, 2.0, 2.0, 2.0]
    """

    times: HostOrDevice
    mean: Float[Array | np.ndarray, "..."]
    rate: Float[Array, "..."]
    stored_variances: tuple[Float[Array, "..."], Float[Array, "..."]]
    ok: Bool[Array, "..."]
    remainder: Float[Array, "..."] | None = None  # What float32 drops from `mean`.
    labels: "Labels | None" = eqx.field(static=True, default=None, kw_only=True)
    kind: tuple[str, ...] | None = eqx.field(static=True, default=None, kw_only=True)

    @property
    def std(self) -> Float[Array, "... rows m"]:
        """`(..., N, m)`."""
        variance = for_each_path(self.stored_variances[0], self.ok, 2)
        if self.remainder is None:
            return computed(_root, variance)
        return computed(_root_with_rounding, variance, self.remainder)

    @property
    def rate_std(self) -> Float[Array, "... rows m"]:
        """`(..., N, m)`."""
        return for_each_path(computed(_root, self.stored_variances[1]), self.ok, 2)

    @property
    def message(self) -> str | list[str]:
        """As in `Estimate`."""
        return messages_in(self.rate, self.ok)

    def to_pandas(self, names: Names | None = None) -> "pd.DataFrame":
        """A DataFrame with the columns `NAME` and `NAME_std` for each channel.

        Totals and increments also get `NAME_rate` and `NAME_rate_std`.

        Args:
            names: one for each channel. The default is the record's columns, or else y0, y1, ...

        Returns:
            A table with the index of `Record.from_pandas`, or else `times`. Each axis of paths adds
            a level in front.
        """
        from jaxfuse._record.tables import make_table

        names = self.labels.columns if names is None and self.labels is not None else names
        names = column_names(names, "y", self.mean.shape[-1])
        own = {"": self.mean, "_std": self.std}
        both = own | {"_rate": self.rate, "_rate_std": self.rate_std}
        parts = [own if kind == "sample" else both for kind in self.kind or ["sample"] * len(names)]
        return make_table(list(zip(names, parts, strict=True)), self.times, self.labels)


def _root(_xp: ModuleType, variance: Array) -> Array:
    return la.safe_sqrt(variance)


def _root_with_rounding(xp: ModuleType, variance: Array, remainder: Array) -> Array:
    return la.safe_sqrt(variance + xp.where(variance > 0, remainder**2, 0))


def impute(
    model: Model, record: Record, *, at: At | None = None, parallel: bool | None = None
) -> Imputed:
    """Fill the gaps: estimate each channel, given all the readings.

    Where `smooth` estimates the state, this estimates what was measured, each channel in its own
    kind and without the error of a reading. A sample gives its signal. A total passes through its
    exact readings, and is followed back from the first. An increment runs from the row before.
    If you have no model, use `fill`, which learns one.

    Args:
        model: a `ContinuousModel` or a `DiscreteModel`, with one row of C for each channel.
        record: a `Record`, of one path or many, with NaN in its gaps.
        at: times to estimate at instead of the rows: in a gap, between rows or past the end. Whole
            row numbers for a discrete model, and dates for a record that has them. With increments
            they must rise: each runs from the time before, and the first from the record's start.
        parallel: True joins blocks of rows by an associative scan, False runs row by row, and
            None chooses. The answers are the same.

    Returns:
        An `Imputed`. Its `mean` and `std` are `(..., N, m)`, for N rows or times and m channels.
        `rate` and `rate_std` give the rate of each total or increment, and `to_pandas()` a table.

    >>> import jaxfuse as jf
    >>> flow = jf.ContinuousModel.from_covariances(0.0, 0.0, 1.0, 1.0, prior="diffuse")
    >>> meter = jf.Record([float("nan"), 10.0, float("nan"), 14.0], [0, 1, 2, 3], kind="total")
    >>> jf.impute(flow, meter).mean[:, 0].round(3).tolist()
    [8.0, 10.0, 12.0, 14.0]
    """
    imputed = estimate_channels(model, record, at, parallel)
    if imputed.remainder is None or not checks.on_host(imputed.remainder):
        return imputed
    remainder, std = np.asarray(imputed.remainder, float), np.asarray(imputed.std)
    if not ((std > 0) & (np.abs(remainder) > TOLERABLE * std)).any():
        return imputed
    return dataclasses.replace(imputed, mean=np.asarray(imputed.mean) + remainder, remainder=None)


def estimate_channels(
    model: Model, record: Record, at: At | None = None, parallel: bool | None = None
) -> Imputed:
    """`impute`, always in the working dtype."""
    options = arguments.options_of(model, record, parallel)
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
    parts = run_checked(_impute, arguments.with_at(options, record, times), model, record, times)
    return Imputed(
        arguments.times_of(record, times), *parts, labels=record.labels, kind=record.kind
    )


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
    query, layout = query_of(xp, options, model, record, at), options.layout
    found, m = query.solve("impute"), len(layout.kinds)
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
        if record.low is not None:
            remainder = vectors(nan_where_failed(constant(rise - (value - level)), code))
    both = vectors(stored(query, variance)), vectors(stored(query, rate_variance))
    ok = by_path(code == NONE)
    return _Channels(vectors(value), vectors(rate), both, ok, remainder), by_path(code)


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
