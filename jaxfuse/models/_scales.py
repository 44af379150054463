"""Rough sizes and time scales of a record, for ready-made models to start from."""

from typing import NamedTuple

import numpy as np

from jaxfuse._base.faults import is_traced
from jaxfuse._record.record import Record

PATHS, GRID = 16, 2**16  # The most paths and grid points that are looked at.


class Scales(NamedTuple):
    """Of the signal: the samples, or the mean rates between readings."""

    mean: float
    std: float
    jitter: float  # The size of white noise that would explain the changes between neighbours.
    step: float  # The usual time between readings.
    memory: float  # When the autocorrelation falls to 1/e.
    period: float  # Of the highest peak of the spectrum.
    summed: bool  # Whether the readings are totals or increments.

    @property
    def noise(self) -> float:
        """`jitter` as the D of a model."""
        return self.jitter * (self.step**0.5 if self.summed else 1)


def scales_of(record: Record) -> Scales:
    if is_traced(record) or not record.values.is_fully_addressable:
        raise ValueError(
            "record is traced or spread over processes, so no start can be read from it. Call "
            "start on a concrete record that every process has, and pass the result to fit."
        )
    paths = record.values.shape[:-2]
    signals = (_signal(record, at) for at in np.ndindex(paths))
    usable = (pair for pair in signals if len(pair[0]) > 2 and np.ptp(pair[0]) > 0)
    found = [_measure(*pair) for _, pair in zip(range(PATHS), usable, strict=False)]
    if not found:
        raise ValueError(
            "record has too few readings to start from. It needs three samples or increments, or "
            "four totals, and they must not all be at one time."
        )
    mean, std, jitter, step, memory, period = np.median(found, 0).tolist()
    std = std or abs(mean) or 1.0
    summed = record.kind is not None and record.kind[0] != "sample"
    return Scales(mean, std, jitter or std, step, memory, period, summed)


def _signal(record: Record, at: tuple[int, ...]) -> tuple[np.ndarray, np.ndarray]:
    def column(array: object) -> np.ndarray:
        return np.broadcast_to(np.asarray(array), record.values.shape)[at][:, 0]

    values = column(record.values).astype(float)
    times = np.arange(len(values)) if record.clock is None else np.asarray(record.times)
    times, rows = column(times[..., None]).astype(float), np.flatnonzero(column(record.mask))
    kind = record.kind[0] if record.kind else "sample"
    if kind == "sample":
        return times[rows], values[rows]
    if kind == "increment":
        before, rises = rows - 1, values[rows]
    else:
        values = values if record.low is None else values + column(record.low)
        before, rises, rows = rows[:-1], np.diff(values[rows]), rows[1:]
    spans = times[rows] - times[before]
    keep = spans > 0 if record.reset is None else (spans > 0) & ~column(record.reset)[rows]
    return (times[rows] - spans / 2)[keep], rises[keep] / spans[keep]


def _measure(times: np.ndarray, signal: np.ndarray) -> tuple[float, ...]:
    steps = np.diff(times)
    step = float(np.median(steps[steps > 0]))
    count = int(min(np.ptp(times) / step + 1.5, GRID))
    grid, spacing = np.linspace(times[0], times[-1], max(count, 3), retstep=True)
    even = np.interp(grid, times, signal)
    power = np.abs(np.fft.rfft(even - even.mean(), 2 * len(even))) ** 2
    covariance = np.fft.irfft(power)[: len(even)]
    memory = max(int(np.argmax(covariance <= covariance[0] / np.e)), 1) * spacing
    period = 2 * len(even) * spacing / (2 + np.argmax(power[2:]))
    jitter = np.sqrt(np.mean(np.diff(signal) ** 2) / 2)
    return signal.mean(), signal.std(), jitter, step, memory, period
