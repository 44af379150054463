"""Estimates of the channels themselves."""

import dataclasses
from typing import TYPE_CHECKING, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxfuse._base import checks
from jaxfuse._base import linalg as la
from jaxfuse._base.faults import NONE, Cause, fault, first_cause, messages_in, nan_where_failed
from jaxfuse._base.linalg import TOLERABLE, Matrix, Vector
from jaxfuse._base.types import HostOrDevice
from jaxfuse._engine.kalman.update import Belief
from jaxfuse._engine.passes.at import query_of
from jaxfuse._engine.passes.paths import shared
from jaxfuse._engine.passes.problem import Setting, coefficients_by_row, make_problem, run_tiles
from jaxfuse._engine.passes.routes import Options
from jaxfuse._engine.passes.smoother import run_smoother
from jaxfuse._engine.rows.data import Data, elapsed
from jaxfuse._engine.rows.rows import Rows, View, baselines, rows_first, rows_to_lanes
from jaxfuse._engine.rows.step import noise_of
from jaxfuse._engine.rows.system import Layout
from jaxfuse._estimate import arguments
from jaxfuse._estimate.arguments import At, Times
from jaxfuse._estimate.call import run_checked
from jaxfuse._estimate.result import Names, column_names, for_each_path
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
        if self.remainder is not None:
            variance = variance + jnp.where(variance > 0, self.remainder**2, 0)
        return la.safe_sqrt(variance)

    @property
    def rate_std(self) -> Float[Array, "... rows m"]:
        """`(..., N, m)`."""
        return for_each_path(la.safe_sqrt(self.stored_variances[1]), self.ok, 2)

    @property
    def message(self) -> str | list[str]:
        """As in `Estimate`."""
        return messages_in(self.rate[..., 0, 0], self.ok)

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
    parts = run_checked(
        _impute, arguments.with_at(options, record, times), model, record, times, has_lean=True
    )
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
    options: Options, model: Model, record: Record, at: Times | None
) -> tuple[_Channels, Array]:
    channels, code = run_tiles(
        _impute_tile, model, arguments.gather_data(model, record, at), options
    )
    return channels._replace(remainder=None) if record.low is None else channels, code


def _impute_tile(setting: Setting, data: Data) -> tuple[_Channels, Int[Array, "..."]]:
    layout = setting.layout
    if data.at is not None and "increment" in layout.kinds:
        falls = (elapsed(data.at[1:], data.at[:-1]) < 0).any()
        setting = setting._replace(fault=first_cause(setting.fault, fault(Cause.AT, falls)))
    query = query_of(setting, data)
    setting, data = query.setting, query.data
    problem = make_problem(setting, data, anchored=True)
    coefficients = coefficients_by_row(setting, data)
    view = _view(coefficients.C, problem.rows, layout)
    problem = problem._replace(rows=problem.rows._replace(view=view))
    mean, spread, _, code = run_smoother(problem, "covariances" if query.runs_on else "variances")
    (mean, spread), code = query.beliefs(Belief(mean[:, :, None], spread), code)  # pyright: ignore[reportArgumentType]

    C, feed = rows_first((coefficients.C, coefficients.feed))
    known = rows_to_lanes(query.pick((C, feed, data.inputs, _baseline_levels(data, layout))))
    mean, spread = rows_to_lanes((mean[:, :, 0], spread))
    variances = la.variances_of(known[0], spread) if query.runs_on else spread
    means, variances = rows_first(_channels(layout, mean, variances, *known))
    code = query.with_overflow(code, sum((*means[1:], *variances), means[0]))
    mean, rate, remainder = (nan_where_failed(x, code) for x in means)
    return _Channels(mean, rate, shared(variances), code == NONE, remainder), code


def _view(C: Matrix, rows: Rows, layout: Layout) -> View:
    """Each channel's signal C x, and then each accumulator."""
    extra, look = len(layout.summed), rows_to_lanes(rows.look)
    L = jnp.pad(C, [(0, 0), (0, extra), (0, 0), (0, 0)])
    L = la.join([L, la.lift(np.eye(layout.size)[layout.states :], L)], 0)
    exact = (
        look.used
        & (la.diagonal(noise_of(look)) <= 0)
        & la.lift(layout.is_kind("sample"), look.used)
    )
    return rows_first(View(L, jnp.pad(exact, [(0, extra), (0, 0), (0, 0)])))


def _baseline_levels(data: Data, layout: Layout) -> tuple[Array, Array]:
    """What the accumulator of each total counts from: its latest reading, or else its first.

    It comes in two parts, the second being what float32 drops.
    """
    if "total" not in layout.kinds:
        zero = jnp.zeros_like(data.values[:1, :, :1])
        return zero, zero
    base, first = baselines(data), jnp.argmax(data.observed, 0, keepdims=True)

    def level(latest: Array) -> Array:
        latest = jnp.where(
            base.earlier | data.observed, latest, jnp.take_along_axis(latest, first, 0)
        )
        return jnp.where(la.lift(layout.is_kind("total")[None], latest), latest, 0)

    return level(base.value), level(base.low)


def _channels(
    layout: Layout,
    mean: Vector,
    variances: Vector,
    C: Matrix,
    feed: Matrix,
    inputs: Vector | None,
    levels: tuple[Vector, Vector],
) -> tuple[tuple[Vector, Vector, Vector], tuple[Vector, Vector]]:
    """Each channel's value, rate and what float32 drops; then the variances of the first two."""
    n, m = layout.states, len(C)
    rate, variance = la.matvec(C, mean[:n]) + feed[:, 0], variances[:m]
    if inputs is not None:
        rate = rate + la.matvec(feed[:, 1:], inputs)
    last = {channel: n + place for place, channel in enumerate(layout.summed)}
    own = np.array([last.get(channel, n - 1) for channel in range(m)])
    is_sample = la.lift(layout.is_kind("sample"), rate)
    rise = jnp.where(is_sample, rate, mean[own] + levels[1])
    value = rise + levels[0]
    return (
        (value, rate, lax.stop_gradient(rise - (value - levels[0]))),
        (jnp.where(is_sample, variance, variances[own - n + m]), variance),
    )
