"""Readings with gaps."""

import copy
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxfuse._base import checks
from jaxfuse._base.faults import is_traced
from jaxfuse._base.linalg import over_paths
from jaxfuse._record import entries
from jaxfuse._record.clock import Clock, make_clock, remainder


class Record(eqx.Module):
    """Readings of m channels at N rows, for one path or many.

    Args:
        values: `(..., N, m)`. Leading axes are paths, and a 1-D array is one channel. NaN or a
            NumPy mask marks a missing entry.
        times: `(..., N)`, for a continuous model. They may repeat and may differ between paths.
        kind: `"total"`, `"increment"` or `"sample"`: one word, or one for each channel. A
            continuous model needs it.
        observed: False marks an entry as missing.
        error: the standard deviation of each reading's own independent error.
        inputs: `(..., N, k)`, the u of the model.
        hold: whether inputs are constant (`"zero"`) or `"linear"` between rows.
        reset: True marks a reading of a total that starts a new baseline.

    `observed`, `error` and `reset` broadcast against `values` by NumPy's rules. With 1-D values,
    a 1-D array has one entry a row; otherwise that takes the shape `(N, 1)`.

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
    kind: tuple[str, ...] | None = eqx.field(static=True)
    hold: str = eqx.field(static=True)
    sharding: Any = eqx.field(static=True)
    labels: Any = eqx.field(static=True)  # The index and the column names, from pandas.

    def __init__(
        self,
        values: Any,
        times: Any = None,
        *,
        kind: Any = None,
        observed: Any = None,
        error: Any = None,
        inputs: Any = None,
        hold: Any = "zero",
        reset: Any = None,
    ) -> None:
        values = checks.numbers("values", values, keep_whole=True)
        one_channel = values.ndim == 1
        values = values[:, None] if one_channel else values
        whole, values = values if checks.is_whole(values) else None, checks.floats(values)
        entries.check_size(values.shape)
        self.kind = entries.check_kinds(kind, values.shape[-1])
        self.clock = (
            None if times is None else make_clock(entries.shaped_times(times, values.shape))
        )
        checks.require_word("hold", hold, ("zero", "linear"))
        if hold == "linear" and inputs is None:
            raise ValueError("hold='linear' has no effect without inputs. Pass inputs, or drop it.")
        self.hold = hold
        self.inputs = (
            None if inputs is None else checks.to_jax(entries.shaped_inputs(inputs, values.shape))
        )
        self.sharding, self.labels = path_sharding(values), None

        if observed is not None:
            observed = entries.per_entry(
                "observed", checks.flags("observed", observed), values, one_channel
            )
            values = entries.namespace(values, observed).where(observed, values, np.nan)
        mask = entries.mask_of(values, self.kind)
        if error is not None:
            error = entries.per_entry("error", checks.numbers("error", error), values, one_channel)
            entries.check_error(error, mask)
        if reset is not None:
            reset = entries.per_entry("reset", checks.flags("reset", reset), values, one_channel)
            entries.check_reset(reset, self.kind)
        self.error, self.reset = (
            checks.to_jax(entries.shared(error)),
            checks.to_jax(entries.shared(reset)),
        )
        self.mask, self.values = checks.to_jax(entries.shared(mask)), checks.to_jax(values)
        exact = values if whole is None else whole
        self.low = remainder(exact) if "total" in (self.kind or ()) else None

    @classmethod
    def from_pandas(
        cls,
        data: Any,
        *,
        kind: Any = None,
        time_unit: Any = None,
        origin: Any = None,
        observed: Any = None,
        error: Any = None,
        inputs: Any = None,
        hold: Any = "zero",
        reset: Any = None,
    ) -> "Record":
        """The record of a Series or a DataFrame, whose labels pass on to `to_pandas` and `plot`.

        Args:
            data: indexed by dates, durations, periods or numbers. Each column that no other
                argument names is a channel, in the table's order.
            kind: as for `Record`, or a dict by column. Without it the record is discrete, and the
                index must be evenly spaced.
            time_unit: one unit of the model's time, such as `"h"` or `"365.25D"`. A continuous
                record needs it unless the index holds numbers.
            origin: the date of time zero, by default the first row's.
            observed, error, reset: as for `Record`, or the name of a column, a Series, or a dict
                of these by channel.
            inputs, hold: as for `Record`; `inputs` may name one column or several.

        >>> import jaxfuse as jf, pandas as pd
        >>> days = pd.to_datetime(["2024-05-01", "2024-05-02", "2024-05-04"])
        >>> meter = pd.Series([3.0, None, 7.5], days)
        >>> jf.Record.from_pandas(meter, kind="total", time_unit="h").times.tolist()
        [0.0, 24.0, 72.0]
        """
        from jaxfuse._record.labels import make_labels
        from jaxfuse._record.tables import split_table

        per_entry = {"observed": observed, "error": error, "reset": reset}
        index, columns, arrays = split_table(data, kind, inputs, **per_entry)
        kinds = entries.check_kinds(arrays["kind"], len(columns))
        labels = make_labels(index, columns, kinds, time_unit, origin)
        times = None if labels.discrete else labels.times
        return cls(times=times, hold=hold, **arrays).labelled(labels)

    @property
    def times(self) -> Any:
        """`(..., N)`, or None. Concrete times stay in float64."""
        return None if self.clock is None else self.clock.times

    @property
    def observed(self) -> Bool[Array, "... rows channels"]:
        """Which entries of `values` are readings."""
        return jnp.broadcast_to(over_paths(self.mask, self.values.ndim - 2, 2), self.values.shape)

    def with_values(self, values: Any) -> "Record":
        """The same record with other readings in the same places.

        Under `jit` or `vmap`, this tells jaxfuse that the gaps are shared, which it cannot see in
        traced values. NaN where this record has a reading is an error.
        """
        values = checks.numbers("values", values, keep_whole=True)
        values = values[:, None] if values.ndim == 1 else values
        if self.values.shape not in (values.shape, values.shape[-2:]):
            raise ValueError(
                f"values has shape {values.shape}, but this record has {self.values.shape}. Only "
                "a record of one path can gain axes of paths."
            )
        xp = entries.namespace(values, None if checks.on_host(self.mask) else self.mask)
        mask = over_paths(self.mask, values.ndim - 2, 2)
        if xp is np:
            problem = "is not finite, and this record has a reading there. Build a new Record."
            checks.refuse("values", np.asarray(mask) & ~np.isfinite(values), problem)
        low = None if self.low is None else remainder(xp.where(xp.asarray(mask), values, 0))
        values = xp.where(xp.asarray(mask), checks.floats(values), np.nan)
        parts = (checks.to_jax(values), low)
        return eqx.tree_at(lambda r: (r.values, r.low), self, parts, is_leaf=lambda x: x is None)

    def labelled(self, labels: Any) -> "Record":
        """The same record with other labels."""
        record = copy.copy(self)
        object.__setattr__(record, "labels", labels)
        return record


def require_record(record: Any) -> None:
    if not isinstance(record, Record):
        raise ValueError(
            f"record must be a Record, but is a {type(record).__name__}. Wrap the readings: "
            "Record(values, times, kind=...)."
        )


def path_sharding(values: Any) -> Any:
    """How the first axis of paths is spread over devices, or None if it is not."""
    if is_traced(values) or checks.on_host(values) or values.ndim < 3:
        return None
    sharding = values.sharding
    if not isinstance(sharding, jax.NamedSharding) or not (sharding.spec and sharding.spec[0]):
        return None
    return jax.NamedSharding(sharding.mesh, jax.P(sharding.spec[0]))
