"""Rough sizes and time scales of a record, for ready-made models to start from."""

import itertools
from typing import NamedTuple

import numpy as np

from jaxfuse._base.faults import is_traced
from jaxfuse._record.record import Record
from jaxfuse._record.rises import spans_of

PATHS_READ, GRID = 16, 2**16  # The most paths and grid points that are looked at.


class Trace(NamedTuple):
    """The signal of one channel of one path: its samples, or its mean rates between readings."""

    times: np.ndarray  # Since the first row. For a rate, the middle of its span.
    spans: np.ndarray  # Zero for samples.
    signal: np.ndarray
    inputs: np.ndarray  # `(readings, k)`, averaged over each span.


class Scales(NamedTuple):
    """Of the signal, less the effect of the inputs.

    For several channels the first three are vectors, and the time scales are the first channel's.
    """

    mean: np.ndarray
    std: np.ndarray
    jitter: np.ndarray  # The size of white noise that would explain the changes between neighbours.
    step: float  # The usual time between readings.
    memory: float  # When the autocorrelation falls to 1/e.
    period: float  # Of the highest peak of the spectrum.
    summed: bool  # Whether the readings are totals or increments.
    effect: np.ndarray  # `(m, k)`: of each input on each channel.
    traces: list[list[Trace]]  # By path, and then by channel.

    @property
    def noise(self) -> np.ndarray:
        """`jitter` as the D of a model."""
        return self.jitter * (self.step**0.5 if self.summed else 1)


def scales_of(record: Record) -> Scales:
    if is_traced(record) or not record.values.is_fully_addressable:
        raise ValueError(
            "record is traced or spread over processes, so no start can be read from it. Call "
            "start on a concrete record that every process has, and pass the result to fit."
        )
    *paths, _, channels = record.values.shape
    every = ([_trace_of(record, at, j) for j in range(channels)] for at in np.ndindex(*paths))
    traces = list(
        itertools.islice((path for path in every if any(map(_is_usable, path))), PATHS_READ)
    )
    found, effect = [], []
    for j in range(channels):
        usable = [path[j] for path in traces if _is_usable(path[j])]
        if not usable:
            raise ValueError(
                f"record has too few readings to start from{f' in channel {j}' * (channels > 1)}. "
                "It needs three samples or increments, or four totals, and they must not all be "
                "at one time."
            )
        effect.append(_effect_of_inputs(usable))
        for path in traces:
            path[j] = path[j]._replace(signal=path[j].signal - path[j].inputs @ effect[j])
        found.append(
            np.median([_rough_scales(path[j]) for path in traces if _is_usable(path[j])], 0)
        )
    mean, std, jitter = (x if channels > 1 else x[0] for x in np.transpose(found)[:3])
    # A signal that only rounding moves has no size of its own, and its level stands in.
    rounding = 8 * np.finfo(float).eps * abs(mean)
    std = np.where(std > rounding, std, np.where(mean == 0, 1, abs(mean)))
    jitter = np.where(jitter > rounding, jitter, std)
    step, memory, period = found[0][3:].tolist()
    summed = record.kind is not None and record.kind[0] != "sample"
    return Scales(mean, std, jitter, step, memory, period, summed, np.array(effect), traces)


def _is_usable(trace: Trace) -> bool:
    return len(trace.times) > 2 and np.ptp(trace.times) > 0


def _trace_of(record: Record, at: tuple[int, ...], channel: int) -> Trace:
    shape = record.values.shape

    def column(array: object) -> np.ndarray:
        return np.broadcast_to(np.asarray(array), shape)[at][:, channel]

    values = column(record.values).astype(float)
    times = np.arange(len(values)) if record.clock is None else np.asarray(record.times)
    times, rows = column(times[..., None]).astype(float), np.flatnonzero(column(record.mask))
    times = times - times[0]
    inputs = np.zeros((len(values), 0)) if record.inputs is None else np.asarray(record.inputs)
    inputs = np.broadcast_to(inputs, shape[:-1] + inputs.shape[-1:])[at].astype(float)
    kind = record.kind[channel] if record.kind else "sample"
    if kind == "sample":
        return Trace(times[rows], np.zeros(len(rows)), values[rows], inputs[rows])
    values = values if record.low is None else values + column(record.low)
    reset = None if record.reset is None else column(record.reset)
    before, rows, rises = spans_of(np.where(column(record.mask), values, np.nan), kind, reset)
    spans = times[rows] - times[before]
    keep = spans > 0
    rows, before, rises, spans = rows[keep], before[keep], rises[keep], spans[keep]
    gathered = np.cumsum(np.diff(times, prepend=0)[:, None] * np.roll(inputs, 1, 0), 0)
    inputs = (gathered[rows] - gathered[before]) / spans[:, None]
    return Trace(times[rows] - spans / 2, spans, rises / spans, inputs)


def _effect_of_inputs(traces: list[Trace]) -> np.ndarray:
    """By least squares on the changes between readings, which a wandering level does not bias."""
    X = np.concatenate([np.diff(trace.inputs, axis=0) for trace in traces])
    y = np.concatenate([np.diff(trace.signal) for trace in traces])
    sizes = np.linalg.norm(X, axis=0)
    sizes = np.where(sizes > 0, sizes, 1)
    return np.linalg.lstsq(X / sizes, y)[0] / sizes


def _rough_scales(trace: Trace) -> tuple[float, ...]:
    """The first six fields of `Scales`."""
    times, signal, steps = trace.times, trace.signal, np.diff(trace.times)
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
