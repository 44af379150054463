"""Find readings that the rest of the record contradicts, from their leave-one-out residuals."""

from typing import Literal

import numpy as np

from jaxfuse._learn.output.infer import Inferred
from jaxfuse._learn.screen.samples import is_spike
from jaxfuse._learn.table.sheet import Sheet

THRESHOLD = 6.0  # In standard deviations. Gaussian noise passes it twice in 10⁹ readings.
_AROUND = 12  # The readings on each side whose residuals say how restless the record is there.
_SPOILT = 2  # A bad reading makes this many on each side look bad too.
_FEWEST_EVENTS = 8  # With this many, breaks from rest are a column's habit.


def leave_one_out(column: Inferred) -> tuple[np.ndarray, np.ndarray]:
    """Each reading's standardised error when it is predicted from all the others, and its scale.

    If a reading y has noise of variance R, and its signal has the smoothed mean m and variance v,
    that error is (y - m) R / (R - v), and has the variance R² / (R - v). It is zero where there is
    no such reading.
    """
    _, _, track, (mean, std, _, _, noise), *_ = column
    left = noise - std**2
    judged = ~np.isnan(track.residuals) & (left > 1e-9 * noise) & (noise > 0)
    root = np.sqrt(np.where(judged, left, 1))
    return np.where(judged, (track.residuals - mean) / root, 0), noise / root * track.scale


def _robust_std(sizes: np.ndarray, method: Literal["linear", "lower"] = "linear") -> float:
    """The standard deviation of normal errors whose sizes would have this 90th percentile."""
    return float(np.quantile(sizes, 0.9, method=method)) / 1.645


def _usual_event(values: np.ndarray, size: np.ndarray, kind: str) -> float:
    """For a column that mostly rests, as rain does, the usual size of its errors when it moves."""
    amounts = np.diff(values, prepend=values[0]) if kind == "total" else values
    moving = amounts != np.median(amounts)
    if not _FEWEST_EVENTS <= moving.sum() < len(moving) / 2:
        return 0.0
    return _robust_std(size[moving], "lower")


def _is_peak(x: np.ndarray) -> np.ndarray:
    """Whether each reading lies beyond both its neighbours, by more than they lie apart."""
    padded = np.pad(x, 1, mode="edge")
    before, after = padded[:-2], padded[2:]
    return np.abs(x - (before + after) / 2) > 1.5 * np.abs(after - before)


def find_suspects(columns: list[Inferred], sheet: Sheet) -> np.ndarray:
    """Flags shaped like the sheet's values."""
    places = columns[0].mesh.places
    sizes, far = np.zeros(sheet.values.shape), np.zeros(sheet.values.shape, bool)
    jumps = np.zeros_like(far)
    for place, column in enumerate(columns):
        errors, scales = (x[places] for x in leave_one_out(column))
        rows = np.flatnonzero(errors)
        size = sizes[rows, place] = np.abs(errors[rows])
        if len(rows) <= 2 * _SPOILT:
            continue
        bends = np.abs(np.diff(np.pad(column.track.residuals[places][rows], 1, mode="edge"), 2))
        jumps[rows, place] = bends > THRESHOLD * np.quantile(bends, 0.68)
        # Gross errors inflate the model's noise, so the usual size is measured, within reason.
        usual = max(_robust_std(size), 0.3)
        usual = max(usual, _usual_event(sheet.values[rows, place], size, column.habit.kind))
        picked = np.flatnonzero(size > THRESHOLD * usual)
        padded = np.pad(size, _AROUND, constant_values=usual)
        around = padded[picked[:, None] + np.arange(2 * _AROUND + 1)]
        worst = size[picked] >= around[:, _AROUND - _SPOILT : _AROUND + _SPOILT + 1].max(1)
        stands_out = size[picked] > THRESHOLD * np.quantile(around, 0.68, axis=1)
        if column.habit.screening:  # Neither a step nor one of the column's own peaks is a fault.
            stands_out &= is_spike(size / (2 * usual), THRESHOLD / 2)[picked]
            stands_out &= _is_peak(sheet.values[rows, place])[picked]
        rows = rows[picked[worst & stands_out]]
        # One or two steps of a coarse instrument are no contradiction.
        read, warped = sheet.values[rows, place], column.habit.profile.warped
        coarse = warped(read + 2 * column.habit.rounding) - warped(read)
        far[rows, place] = sizes[rows, place] * scales[rows] > coarse
    # A bad reading also makes those of the columns that move with it look bad, though less so.
    # So the others in its row must also stand out from their own neighbours in time.
    return far & (jumps | (sizes == np.where(far, sizes, 0).max(1, keepdims=True)))
