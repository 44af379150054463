"""From smoothed residuals back to a column's own units, within its bounds and true to its sums.

A *course* has one entry a row of the mesh: a sample's value, or else the amount in the step.
"""

import numpy as np

from jaxfuse._learn.model.profile import Profile, bridged
from jaxfuse._learn.model.residuals import ChannelMoments, Mesh, Track
from jaxfuse._learn.table.sheet import Spans


def per_step(track: Track, mesh: Mesh, mean: np.ndarray, rate: np.ndarray) -> np.ndarray:
    """A channel's residual at each row or, unless it is a sample, its mean over each step."""
    if track.kind == "sample":
        return mean
    amounts = np.diff(mean, prepend=0) if track.kind == "total" else mean
    residuals = np.where(track.resets, rate, amounts / np.diff(mesh.times, prepend=-1))
    return np.append(rate[0], residuals[1:])


def course_of(track: Track, mesh: Mesh, profile: Profile, residuals: np.ndarray) -> np.ndarray:
    values = track.offset + track.scale * residuals
    return profile.unwarped(values) if track.kind == "sample" else values * mesh.lengths


def residuals_of(track: Track, mesh: Mesh, profile: Profile, course: np.ndarray) -> np.ndarray:
    """The inverse of `course_of`. A constant column has zeros."""
    values = profile.warped(course) if track.kind == "sample" else course / mesh.lengths
    return (values - track.offset) / np.where(track.scale > 0, track.scale, np.inf)


def straight(track: Track, mesh: Mesh) -> np.ndarray:
    """Straight lines between readings: of a sample, a total itself, or an increment's rate."""
    if track.kind == "sample":
        return bridged(track.values, mesh.offsets)
    rates = track.spans.amount / _span_sums(track.spans, mesh.lengths)
    steps = np.append(rates, np.nan)[track.spans.of_steps(len(mesh.times))]
    return bridged(steps, mesh.offsets) * mesh.lengths


def read_residuals(track: Track, mesh: Mesh) -> tuple[np.ndarray, np.ndarray]:
    """The rows at which something was read, and the residual there: of a span, its mean."""
    if track.kind == "sample":
        rows = np.flatnonzero(~np.isnan(track.values))
        return rows, track.residuals[rows]
    first, last, _ = track.spans
    amounts = track.residuals[last] - (track.residuals[first] if track.kind == "total" else 0)
    return last, amounts / (mesh.times[last] - mesh.times[first])


def along_profile(track: Track, mesh: Mesh, profile: Profile) -> np.ndarray:
    """The course that follows the profile, with straight lines between the residuals."""
    rows, read = read_residuals(track, mesh)
    residuals = np.full(len(mesh.times), np.nan)
    residuals[rows] = read
    if track.kind != "sample":
        residuals = np.append(read, np.nan)[track.spans.of_steps(len(residuals))]
    return course_of(track, mesh, profile, bridged(residuals, mesh.offsets))


def _span_sums(spans: Spans, x: np.ndarray) -> np.ndarray:
    return np.bincount(spans.of_steps(len(x)) + 1, x, len(spans.amount) + 1)[1:]


def feasible(
    course: np.ndarray, track: Track, mesh: Mesh, low: float, high: float, peak: float
) -> np.ndarray:
    """The nearest course that lies within the bounds and meets every reading.

    The bounds of a total or an increment are for one step of the filler. So is `peak`, the most
    ever seen, which a span exceeds only if its sum demands that.
    """
    if track.kind == "sample":
        return np.where(np.isnan(track.values), course.clip(low, high), track.values)
    spans, lengths = track.spans, mesh.lengths
    out, span = course.clip(low * lengths, high * lengths), spans.of_steps(len(course))
    single = spans.last - spans.first == 1
    out[spans.last[single]] = spans.amount[single]
    rows = np.flatnonzero(~np.append(single, True)[span])
    if not len(rows):
        return out
    wide, span = np.unique(span[rows], return_inverse=True)
    amount, x, lengths = spans.amount[wide], course[rows], lengths[rows]
    mean = (amount / np.bincount(span, lengths))[span]
    # Readings outrank bounds: a span whose mean breaks one is left flat.
    floor = np.minimum(low, mean) * lengths
    ceiling = np.maximum(np.where(mean < peak, min(high, peak), high), mean) * lengths
    # Each step moves by its variance times one shift for the span, as far as its bounds allow.
    weight = lengths * (track.scale[rows] / track.scale.max() if track.scale.any() else 1) ** 2
    # This is Bitran and Hax's method: fix the steps on the side that overshoots more, and repeat.
    free = np.ones(len(x), bool)
    while True:
        room = np.maximum(np.bincount(span, weight * free), 1e-300)
        moved = x + weight * free / room[span] * (amount - np.bincount(span, x))[span]
        out[rows] = moved.clip(floor, ceiling)
        cut = out[rows] - moved
        fixed = free & (cut != 0) & (np.sign(cut) * np.sign(np.bincount(span, cut))[span] >= 0)
        if not fixed.any():
            return out
        x, free = np.where(fixed, out[rows], x), free & ~fixed


def neighbours(values: np.ndarray, resets: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The rows of a total's readings at or before and at or after each row, on the same baseline.

    Where there is none, the row is -1.
    """
    read, row = np.flatnonzero(~np.isnan(values)), np.arange(len(values))
    before = np.append(-1, read)[np.searchsorted(read, row, "right")]
    after = np.append(read, -1)[np.searchsorted(read, row)]
    return before, np.where(resets[after] & (after != row) & (before >= 0), -1, after)


def between_readings(values: np.ndarray, resets: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The least and the most that a total can be at each row, if it never falls."""
    before, after = neighbours(values, resets)
    least = 0 if np.nanmin(values, initial=0) >= 0 else -np.inf
    return np.where(before < 0, least, values[before]), np.where(after < 0, np.inf, values[after])


def as_read(course: np.ndarray, track: Track, rising: bool) -> np.ndarray:
    """Courses in the column's own kind: a total's amounts are added to its readings."""
    if track.kind != "total":
        return course
    before, after = neighbours(track.values, track.resets)
    anchor, running = np.where(before < 0, after, before), np.cumsum(course, -1)
    total = track.values[anchor] + (running - running[..., anchor])
    return total.clip(*between_readings(track.values, track.resets)) if rising else total


def model_spread(track: Track, mesh: Mesh, smoothed: ChannelMoments) -> np.ndarray:
    """The model's standard deviation of a reading at each row, in the column's warped units."""
    if track.kind == "sample":
        return np.sqrt(smoothed.std**2 + smoothed.noise) * track.scale
    if track.kind == "increment":
        return smoothed.std * track.scale * mesh.lengths / np.diff(mesh.times, prepend=-1)
    # For a Brownian bridge whose scale varies, the variance is that of a plain one times the mean
    # squared scale on the left and on the right, over the mean of the whole.
    before, after = neighbours(track.values, track.resets)
    row, size = np.arange(len(before)), max(track.scale.max(), 1e-300)
    energy, time = np.cumsum((track.scale / size) ** 2 * mesh.lengths), np.cumsum(mesh.lengths)

    def mean_square(a: np.ndarray, b: np.ndarray) -> np.ndarray:
        there = (a >= 0) & (b > a) & track.scale.any()
        return np.divide(energy[b] - energy[a], time[b] - time[a], np.ones(len(a)), where=there)

    factor = mean_square(before, row) * mean_square(row, after) / mean_square(before, after)
    return np.where(np.isnan(track.values), smoothed.std * size * np.sqrt(factor), 0)
