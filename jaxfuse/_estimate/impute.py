"""Estimates of the channels themselves."""

import dataclasses
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from jaxfuse._base import checks
from jaxfuse._base import linalg as la
from jaxfuse._base.faults import NONE, Cause, fault, first_cause
from jaxfuse._engine.kalman.rounding import TOLERABLE
from jaxfuse._engine.kalman.update import Belief
from jaxfuse._engine.passes.careful import run_smoother
from jaxfuse._engine.passes.problem import Setting, coefficients_by_row, make_problem
from jaxfuse._engine.rows.at import insert_rows, run_on
from jaxfuse._engine.rows.data import Data, elapsed, take_rows
from jaxfuse._engine.rows.rows import baselines, rows_first, rows_to_lanes
from jaxfuse._engine.rows.system import Layout
from jaxfuse._estimate import call
from jaxfuse._estimate.result import column_names, for_each_path
from jaxfuse._model.model import Model
from jaxfuse._record.record import Record


class Imputed(eqx.Module):
    """The channels at each row, in their own kind and without reading error.

    Attributes:
        times: the record's times, or those of `at`.
        mean: `(..., N, m)`. Where float32 is too coarse for a large total, this is in NumPy's
            float64. Under `jit` it cannot be, and `std` then covers the rounding.
        rate: `(..., N, m)`: C x + Du u + output_offset. For a total or an increment that is its
            rate at that instant, and for a sample it equals `mean`.
        ok: as in `Estimate`.
    """

    times: Any
    mean: Float[Array | np.ndarray, "..."]
    rate: Float[Array, "..."]
    stored_variances: tuple[Float[Array, "..."], Float[Array, "..."]]
    ok: Bool[Array, "..."]
    remainder: Float[Array, "..."] | None = None  # What float32 drops from `mean`.
    labels: Any = eqx.field(static=True, default=None, kw_only=True)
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

    def to_pandas(self, names: Any = None) -> Any:
        """A DataFrame with the columns `NAME` and `NAME_std` for each channel.

        Totals and increments also get `NAME_rate` and `NAME_rate_std`. The names and the index are
        those of `Record.from_pandas`, or else y0, y1, ... and `times`. Each axis of paths adds a
        level in front.
        """
        from jaxfuse._record.tables import make_table

        names = self.labels.columns if names is None and self.labels is not None else names
        names = column_names(names, "y", self.mean.shape[-1])
        own = {"": self.mean, "_std": self.std}
        both = own | {"_rate": self.rate, "_rate_std": self.rate_std}
        parts = [own if kind == "sample" else both for kind in self.kind or ["sample"] * len(names)]
        return make_table(list(zip(names, parts, strict=True)), self.times, self.labels)


def impute(model: Any, record: Any, *, at: Any = None, parallel: Any = None) -> Imputed:
    """Fill the gaps: estimate each channel, given all the readings.

    A sample gives its signal. A total passes through its exact readings, and is followed back from
    the first. An increment runs from the row before or, with `at`, which must then rise, from the
    time before. The first one runs from the record's first time.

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


def estimate_channels(model: Any, record: Any, at: Any = None, parallel: Any = None) -> Imputed:
    """`impute`, always in the working dtype."""
    options = call.options_of(model, record, parallel)
    at, layout = call.check_at(at, model, record), options.layout
    if at is not None and "increment" in layout.kinds:
        if isinstance(at.given, np.ndarray):
            falls = np.diff(at.given, prepend=-np.inf) < 0
            checks.refuse(
                "at", falls, "falls, but each increment runs from the time before. Sort it."
            )
        again = tuple(np.flatnonzero(layout.is_kind("increment")).tolist())
        options = options._replace(layout=layout._replace(summed=layout.summed + again))
    if checks.on_host(record.mask):
        unread = ~np.asarray(record.mask).any(-2) & layout.is_kind("total")
        checks.refuse("channel", unread, "is a total with no reading, so its level is unknown.")
    parts = call.run_checked(_impute, options, model, record, at)
    return Imputed(call.times_of(record, at), *parts, labels=record.labels, kind=record.kind)


@eqx.filter_jit
def _impute(options: call.Options, model: Model, record: Record, at: call.Times | None) -> Any:
    own, variances = call.over_tiles(
        _impute_tile, model, call.gather_data(model, record, at), options
    )
    mean, rate, remainder, code = own
    return (mean, rate, variances, code == NONE, None if record.low is None else remainder), code


def _impute_tile(setting: Setting, data: Data) -> tuple[Any, Any]:
    layout, places = setting.layout, None
    if data.at is not None:
        if "increment" in layout.kinds:
            falls = (elapsed(data.at[1:], data.at[:-1]) < 0).any()
            setting = setting._replace(fault=first_cause(setting.fault, fault(Cause.AT, falls)))
        setting, data, places = insert_rows(setting, data)
    problem = make_problem(setting, data, anchored=True)
    belief, _, code = run_smoother(problem, lambda belief, _: belief)

    coefficients = coefficients_by_row(setting, data)
    C, feed = rows_first((coefficients.C, coefficients.feed))
    wanted = (belief, C, feed, data.inputs, _levels(data, layout))
    if places is not None:
        wanted = jax.tree.map(lambda leaf: take_rows(leaf, places), wanted)
        if not layout.continuous:
            wanted = (run_on(wanted[0], setting, data), *wanted[1:])
    means, variances = rows_first(_channels(layout, *rows_to_lanes(wanted)))
    finite = jnp.isfinite(sum(means) + sum(variances)).all((0, 1))
    code = first_cause(code, fault(Cause.OVERFLOW, ~finite, len(data.values) - 1))
    return (*call.poison(means, code), code), variances


def _levels(data: Data, layout: Layout) -> Any:
    """What the accumulator of each total counts from: its latest reading, or else its first.

    It comes in two parts, the second being what float32 drops.
    """
    if "total" not in layout.kinds:
        return (jnp.zeros_like(data.values[:1, :, :1]),) * 2
    base, first = baselines(data), jnp.argmax(data.observed, 0, keepdims=True)

    def level(latest: Any) -> Any:
        latest = jnp.where(
            base.earlier | data.observed, latest, jnp.take_along_axis(latest, first, 0)
        )
        return jnp.where(la.lift(layout.is_kind("total")[None], latest), latest, 0)

    return level(base.value), level(base.low)


def _channels(layout: Layout, belief: Belief, C: Any, feed: Any, inputs: Any, levels: Any) -> Any:
    n, mean, cov = layout.states, belief.mean[:, 0], belief.cov
    rate = la.matvec(C, mean[:n]) + feed[:, 0]
    if inputs is not None:
        rate = rate + la.matvec(feed[:, 1:], inputs)
    variance = la.total(la.matmul(C, cov[:n, :n]) * C, 1)
    variance = la.zeroed(variance, la.cancelled(variance, la.matvec(C * C, la.diagonal(cov)[:n])))
    last = {channel: n + place for place, channel in enumerate(layout.summed)}
    own = np.array([last.get(channel, 0) for channel in range(len(C))])
    is_sample = la.lift(layout.is_kind("sample"), rate)
    rise = jnp.where(is_sample, rate, mean[own] + levels[1])
    value = rise + levels[0]
    return (
        (value, rate, lax.stop_gradient(rise - (value - levels[0]))),
        (jnp.where(is_sample, variance, la.diagonal(cov)[own]), variance),
    )
