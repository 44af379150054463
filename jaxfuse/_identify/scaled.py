"""A record in units of its own: channels and inputs of unit spread, and a typical step of one."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxfuse._base.pickles import storable
from jaxfuse._base.types import Hold, Kind
from jaxfuse._record.record import Record
from jaxfuse._record.rises import Spans, exact_values, spans_of


class Levels(NamedTuple):
    """Each reading as a level: a sample as it is, and a rise divided by the time that it took.

    Both arrays are NaN where a row has no level.
    """

    value: Float[np.ndarray, "paths rows m"]
    span: Float[
        np.ndarray, "paths rows m"
    ]  # The time since the reading's start. Zero for a sample.


@storable
class OwnUnits(NamedTuple):
    """The user's level is `output_mean + output * level`, and likewise for inputs and time."""

    output_mean: Float[np.ndarray, " m"]
    output: Float[np.ndarray, " m"]
    input_mean: Float[np.ndarray, " k"]
    input: Float[np.ndarray, " k"]
    time: float


class Runs(NamedTuple):
    """The arrays of a record in NumPy, with one axis of paths in front."""

    values: Float[np.ndarray, "paths rows m"]
    inputs: Float[np.ndarray, "paths rows k"]  # With no columns if there are none.
    times: Float[np.ndarray, "paths rows"]  # Row numbers for a discrete record.
    error: Float[np.ndarray, "paths rows m"] | None
    reset: Bool[np.ndarray, "paths rows m"] | None
    kind: tuple[Kind, ...] | None
    hold: Hold

    @classmethod
    def of(cls, record: Record) -> "Runs":
        *paths, rows, channels = record.values.shape

        def flat(array: object, width: int, dtype: type = float) -> np.ndarray:
            full = np.broadcast_to(np.asarray(array, dtype), (*paths, rows, width))
            return full.reshape(int(np.prod(paths)), rows, width)

        inputs = np.zeros((rows, 0)) if record.inputs is None else record.inputs
        times = np.arange(rows) if record.kind is None else np.asarray(record.times)
        return cls(
            flat(exact_values(record), channels),
            flat(inputs, inputs.shape[-1]),
            flat(times[..., None], 1)[..., 0],
            None if record.error is None else np.nan_to_num(flat(record.error, channels)),
            None if record.reset is None else flat(record.reset, channels, bool),
            record.kind,
            record.hold,
        )

    @property
    def continuous(self) -> bool:
        return self.kind is not None

    @property
    def duration(self) -> float:
        """Of all the runs together."""
        return float(np.ptp(self.times, axis=1).sum())

    @property
    def error_variance(self) -> float:
        """The mean square of the readings' own errors."""
        return 0.0 if self.error is None else float(np.mean(self.error**2))

    def counts(self) -> Int[np.ndarray, " m"]:
        """The readings of each channel, less those that only set a total's baseline."""
        return np.isfinite(self.rises().value).sum((0, 1))

    def is_kind(self, *words: str) -> Bool[np.ndarray, " m"]:
        return np.isin(self.kind or ("sample",) * self.values.shape[-1], words)

    def record(self, path: int | slice = slice(None)) -> Record:
        """The record of some paths. Times that all of them share are given once."""
        times = self.times[0] if (self.times == self.times[0]).all() else self.times[path]
        return Record(
            self.values[path],
            times if self.continuous else None,
            kind=self.kind,
            error=None if self.error is None else self.error[path],
            inputs=self.inputs[path] if self.inputs.size else None,
            hold=self.hold,
            reset=None if self.reset is None else self.reset[path],
        )

    def steps(self) -> Float[np.ndarray, "paths rows"]:
        """The time since the row before, which is zero at the first."""
        return np.diff(self.times, prepend=self.times[:, :1])

    def spans(self, path: int, channel: int) -> Spans:
        """Of a total or an increment."""
        assert self.kind is not None
        reset = None if self.reset is None else self.reset[path, :, channel]
        return spans_of(self.values[path, :, channel], self.kind[channel], reset)

    def rises(self) -> Levels:
        """Samples and increments as they are, and each total less its reading before."""
        value = self.values.copy()
        span = self.steps()[..., None] * self.is_kind("increment")
        for path, channel in np.argwhere(np.tile(self.is_kind("total"), (len(value), 1))):
            first, last, amount = self.spans(path, channel)
            value[path, :, channel] = np.nan
            value[path, last, channel] = amount
            span[path, last, channel] = self.times[path, last] - self.times[path, first]
        return Levels(value, np.where(np.isnan(value), np.nan, span))

    def per_time(
        self, rises: Float[np.ndarray, "paths rows m"], span: Float[np.ndarray, "paths rows m"]
    ) -> Float[np.ndarray, "paths rows m"]:
        """Divide what totals and increments rose by the time that they took."""
        return rises / np.where(self.is_kind("sample"), 1, np.where(span > 0, span, np.nan))

    def levels(self) -> Levels:
        rises, span = self.rises()
        return Levels(self.per_time(rises, span), span)


def own_units_of(runs: Runs) -> OwnUnits:
    steps, levels = runs.steps(), runs.levels().value
    return OwnUnits(
        np.nanmean(levels, (0, 1)),
        np.nanstd(levels, (0, 1)),
        runs.inputs.mean((0, 1)),
        runs.inputs.std((0, 1)),
        float(np.median(steps[steps > 0])),
    )


def reading_units(runs: Runs, own: OwnUnits) -> Float[np.ndarray, " m"]:
    """What a scaled reading of each channel is multiplied by, to give the user's."""
    return own.output * np.where(runs.is_kind("sample"), 1, own.time)


def in_own_units(runs: Runs, own: OwnUnits) -> Runs:
    elapsed, units = runs.times - runs.times[:, :1], reading_units(runs, own)
    exposure = (
        runs.is_kind("sample")
        + runs.is_kind("increment") * runs.steps()[..., None]
        + runs.is_kind("total") * elapsed[..., None]
    )
    return runs._replace(
        values=(runs.values - own.output_mean * exposure) / units,
        inputs=(runs.inputs - own.input_mean) / own.input,
        times=elapsed / own.time,
        error=None if runs.error is None else runs.error / units,
    )
