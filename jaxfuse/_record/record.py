"""Readings with gaps."""

import copy
from collections.abc import Hashable
from typing import TYPE_CHECKING, Literal, TypeAlias

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxfuse._base import checks
from jaxfuse._base.arrays import namespace
from jaxfuse._base.compiling import computed
from jaxfuse._base.faults import is_traced
from jaxfuse._base.linalg import over_paths
from jaxfuse._base.types import (
    ByColumn,
    Flags,
    ForeignTable,
    Hold,
    HostOrDevice,
    Instant,
    Kind,
    Kinds,
    KindsByColumn,
    Numbers,
    SupportsToTimestamp,
    TimeSpan,
)
from jaxfuse._record import entries
from jaxfuse._record.clock import Clock, make_clock, remainder

if TYPE_CHECKING:
    import pandas as pd

    from jaxfuse._record.labels import Labels

Bridge: TypeAlias = Literal["linear", "previous"] | float


class Record(eqx.Module):
    """Readings of m channels at N rows, for one path or many.

    `observed`, `error` and `reset` broadcast against `values` by NumPy's rules. With 1-D values,
    a 1-D array has one entry a row; otherwise that takes the shape `(N, 1)`. For a table with
    dates, use `Record.from_pandas`.

    Args:
        values: `(..., N, m)`. Leading axes are paths, and a 1-D array is one channel. NaN or a
            NumPy mask marks a missing entry.
        times: `(..., N)`, for a continuous model. They may repeat and may differ between paths.
        kind: `"total"` for a running total such as a meter, `"increment"` for the amount since
            the row before, or `"sample"` for a value at that instant. Give one word, or one for
            each channel. A continuous model needs it.
        observed: False marks an entry as missing.
        error: the standard deviation of each reading's own independent error.
        inputs: `(..., N, k)`, the u of the model.
        hold: whether inputs are constant (`"zero"`) or `"linear"` between rows.
        reset: True marks a reading of a total that starts a new baseline, as after a meter is
            replaced. On a missing entry it applies to the next reading.
        bridge: how to close gaps in the inputs: with a straight line in time (`"linear"`), with the
            `"previous"` value, or with a number such as 0. The first two carry the nearest value to
            each end. The result is then taken as known, so the error bars do not widen for it.

    Attributes:
        values: `(..., N, m)`, with NaN at the gaps.
        times: `(..., N)`, or None.
        observed: `(..., N, m)`: which entries are readings.
        kind: one word for each channel, or None for a discrete record.

    Examples:
        >>> import jaxfuse as jf
        >>> record = jf.Record([3.0, float("nan"), 7.5], [0, 1, 2], kind="total")
        >>> record.observed[:, 0].tolist()
        [True, False, True]
    """

    values: Float[Array, "..."]
    error: Float[Array, "..."] | None
    inputs: Float[Array, "..."] | None
    reset: Bool[Array, "..."] | None
    mask: Bool[Array, "..."]  # Has no axes for paths when they all share their gaps.
    clock: Clock | None
    low: Float[Array, "..."] | None  # What float32 drops from the totals.
    kind: tuple[Kind, ...] | None = eqx.field(static=True)
    hold: Hold = eqx.field(static=True)
    sharding: jax.NamedSharding | None = eqx.field(static=True)
    labels: "Labels | None" = eqx.field(static=True)  # The index and the column names, from pandas.

    def __init__(
        self,
        values: Numbers,
        times: Numbers | None = None,
        *,
        kind: Kinds | None = None,
        observed: Flags | None = None,
        error: Numbers | None = None,
        inputs: Numbers | None = None,
        hold: Hold = "zero",
        reset: Flags | None = None,
        bridge: Bridge | None = None,
    ) -> None:
        given = checks.numbers("values", values, keep_whole=True)
        one_channel = given.ndim == 1
        given = given[:, None] if one_channel else given
        readings, shape = checks.floats(given), given.shape
        entries.check_size(shape)
        self.kind = entries.check_kinds(kind, shape[-1])
        self.clock = None if times is None else make_clock(entries.shaped_times(times, shape))
        checks.require_word("hold", hold, ("zero", "linear"))
        if hold == "linear" and inputs is None:
            raise ValueError("hold='linear' has no effect without inputs. Pass inputs, or drop it.")
        if bridge is not None and inputs is None:
            raise ValueError("bridge has no effect without inputs. Pass inputs, or drop it.")
        self.hold, self.inputs = hold, None
        if inputs is not None:
            whole = entries.bridged(entries.shaped_inputs(inputs, shape), self.times, bridge)
            self.inputs = checks.to_jax(whole)
        self.sharding, self.labels = path_sharding(readings), None

        if observed is not None:
            seen = checks.flags("observed", observed)
            seen = entries.per_entry("observed", seen, given, one_channel)
            readings = namespace(readings, seen).where(seen, readings, np.nan)
        mask = entries.mask_of(readings, self.kind)
        errors = resets = None
        if error is not None:
            errors = entries.per_entry("error", checks.numbers("error", error), given, one_channel)
            entries.check_error(errors, mask)
        if reset is not None:
            resets = entries.per_entry("reset", checks.flags("reset", reset), given, one_channel)
            entries.check_reset(resets, self.kind)
        self.error = None if errors is None else checks.to_jax(entries.without_equal_paths(errors))
        self.reset = None if resets is None else checks.to_jax(entries.without_equal_paths(resets))
        self.mask, self.values = (
            checks.to_jax(entries.without_equal_paths(mask)),
            checks.to_jax(readings),
        )
        exact = given if checks.is_whole(given) else readings
        self.low = remainder(exact) if "total" in (self.kind or ()) else None

    @classmethod
    def from_pandas(
        cls,
        data: "pd.Series | pd.DataFrame | ForeignTable",
        *,
        kind: KindsByColumn | None = None,
        time_unit: TimeSpan | None = None,
        origin: Instant | SupportsToTimestamp | None = None,
        observed: ByColumn[Flags] | None = None,
        error: ByColumn[Numbers] | None = None,
        inputs: ByColumn[Numbers] | None = None,
        hold: Hold = "zero",
        reset: ByColumn[Flags] | None = None,
        time: Hashable | None = None,
        bridge: Bridge | None = None,
    ) -> "Record":
        """The record of a table, whose labels pass on to `to_pandas` and to figures.

        Args:
            data: a Series or DataFrame indexed by dates, durations, periods or numbers, or a table
                of polars, Arrow or xarray. Each column that no other argument names is a channel.
                With an index of several levels, one is time and the others name the paths.
            kind: as for `Record`, or a dict by column. Without it the record is discrete, and the
                index must be evenly spaced.
            time_unit: one unit of the model's time, such as `"h"` or `"365.25D"`. A continuous
                record needs it unless the index holds numbers.
            origin: the date of time zero, by default the first row's.
            observed: as for `Record`, or a column's name, a Series, or a dict of these by channel.
            error: in any of the forms that `observed` takes.
            inputs: as for `Record`, or the name of a column, or a list of names.
            hold: as for `Record`.
            reset: in any of the forms that `observed` takes.
            time: the column, level or dimension that holds the times. It is not needed where the
                index has them, or where just one column, level or dimension holds dates.
            bridge: as for `Record`.

        Returns:
            A record with the table's labels.

        Examples:
            >>> import jaxfuse as jf, pandas as pd
            >>> days = pd.to_datetime(["2024-05-01", "2024-05-02", "2024-05-04"])
            >>> meter = pd.Series([3.0, None, 7.5], days)
            >>> jf.Record.from_pandas(meter, kind="total", time_unit="h").times.tolist()
            [0.0, 24.0, 72.0]
        """
        from jaxfuse._record.columns import split_table

        per_entry = {"observed": observed, "error": error, "reset": reset}
        parts = split_table(data, time, kind, time_unit, origin, inputs, **per_entry)
        record = cls(
            parts.values,
            parts.times,
            kind=parts.kinds,
            inputs=parts.inputs,
            hold=hold,
            bridge=bridge,
            **parts.per_entry,
        )
        return record.labelled(parts.labels)

    @property
    def times(self) -> HostOrDevice | None:
        """`(..., N)`, or None. Concrete times stay in NumPy's float64."""
        return None if self.clock is None else self.clock.times

    @property
    def observed(self) -> Bool[Array, "... rows channels"]:
        """Which entries of `values` are readings."""
        shape = self.values.shape
        if self.mask.shape == shape and isinstance(self.mask, jax.Array):
            return self.mask
        return computed(
            lambda xp, mask: xp.broadcast_to(over_paths(mask, len(shape) - 2, 2), shape), self.mask
        )

    def with_values(self, values: Numbers) -> "Record":
        """The same record with other readings in the same places.

        Under `jit` or `vmap`, this tells jaxfuse that the gaps are shared, which it cannot see in
        traced values. NaN where this record has a reading is an error.

        Args:
            values: shaped like this record's. A record of one path may gain axes of paths.

        Returns:
            A record with these readings, and everything else unchanged.

        Examples:
            >>> import jaxfuse as jf
            >>> jf.Record([1.0, None]).with_values([5.0, 6.0]).values.tolist()
            [[5.0], [nan]]
        """
        given = checks.numbers("values", values, keep_whole=True)
        given = given[:, None] if given.ndim == 1 else given
        if self.values.shape not in (given.shape, given.shape[-2:]):
            raise ValueError(
                f"values has shape {given.shape}, but this record has {self.values.shape}. Only "
                "a record of one path can gain axes of paths."
            )
        xp = namespace(given, None if checks.on_host(self.mask) else self.mask)
        mask = over_paths(xp.asarray(self.mask), given.ndim - 2, 2)
        if xp is np:
            problem = "is not finite, and this record has a reading there. Build a new Record."
            checks.refuse("values", mask & ~np.isfinite(given), problem)
        low = None if self.low is None else remainder(xp.where(mask, given, 0))
        parts = checks.to_jax(xp.where(mask, checks.floats(given), np.nan)), low
        return eqx.tree_at(lambda r: (r.values, r.low), self, parts, is_leaf=lambda x: x is None)

    def labelled(self, labels: "Labels | None") -> "Record":
        """The same record with other labels. Without any, your own `jit` compiles less often.

        Args:
            labels: the `labels` of another record, or None to drop them.

        Returns:
            A record that shares this one's arrays.
        """
        record = copy.copy(self)
        object.__setattr__(record, "labels", labels)
        return record


def require_record(record: object) -> None:
    if not isinstance(record, Record):
        raise ValueError(
            f"record must be a Record, but is a {type(record).__name__}. Wrap the readings: "
            "Record(values, times, kind=...), or Record.from_pandas(table, ...)."
        )


def path_sharding(values: HostOrDevice) -> jax.NamedSharding | None:
    """How the first axis of paths is spread over devices, or None if it is not."""
    if values.ndim < 3 or isinstance(values, np.ndarray) or is_traced(values):
        return None
    sharding = values.sharding
    if checks.on_host(values) or not isinstance(sharding, jax.NamedSharding):
        return None
    if not (sharding.spec and sharding.spec[0]):
        return None
    return jax.NamedSharding(sharding.mesh, jax.P(sharding.spec[0]))
