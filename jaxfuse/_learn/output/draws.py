"""Whole paths through the gaps, as wide as the calibrated band and within the bounds."""

from collections.abc import Iterator

import jax
import numpy as np
from scipy.special import ndtr

from jaxfuse._learn.model.lesson import Lesson
from jaxfuse._learn.model.residuals import draw_errors
from jaxfuse._learn.output import restore
from jaxfuse._learn.output.infer import Inferred, sums_between

_PATHS_AT_ONCE = 32

# The mean and the standard deviation of max(a + z, 0), for a standard normal z. The lowest a
# leaves one draw in fifteen above zero, and from the highest on the cut makes no difference.
_SHIFTS = np.linspace(-1.5, 5, 131)
_CUT_MEANS = _SHIFTS * ndtr(_SHIFTS) + np.exp(-(_SHIFTS**2) / 2) / np.sqrt(2 * np.pi)
_CUT_STDS = np.sqrt(_SHIFTS * _CUT_MEANS + ndtr(_SHIFTS) - _CUT_MEANS**2)


def drawn_paths(
    lesson: Lesson, columns: list[Inferred], edges: np.ndarray, seed: int
) -> Iterator[np.ndarray]:
    """Whole paths `(rows, columns)` at the offsets `edges[1:]`, without end."""
    mesh, key = columns[0].mesh, jax.random.key(seed)
    rows = np.searchsorted(mesh.offsets, edges)
    centres, sizes = zip(*map(_centre_and_size, columns), strict=True)
    while True:
        errors = np.zeros((_PATHS_AT_ONCE, len(mesh.times), len(columns)))
        for cluster in lesson.clusters:
            key, own = jax.random.split(key)
            tracks = [columns[place].track for place in cluster.places]
            errors[..., cluster.places] = draw_errors(cluster, mesh, tracks, own, _PATHS_AT_ONCE)
        for error in errors:
            parts = zip(columns, centres, sizes, error.T, strict=True)
            yield np.stack([_one_path(*part, rows) for part in parts], 1)


def _centre_and_size(column: Inferred) -> tuple[np.ndarray, np.ndarray]:
    """The course about which paths stray, and what multiplies the model's errors.

    Cutting paths at the lower bound would raise their mean, and so every sum of them. Near that
    bound the centre is lowered and the size raised, so that the cut paths have the mean and the
    standard deviation of the fill. A sum that was read needs no such care.
    """
    habit, mesh, track, smoothed, *_ = column
    course, calibration = column.blend(column.candidates()), habit.calibration
    factor = column.widening(course) * calibration.std_factor()
    size = track.scale * factor
    if habit.kind == "total" or habit.profile.warp is not None or habit.low == -np.inf:
        return course, size
    std = restore.model_spread(track, mesh, smoothed) * factor
    floor = np.full(len(course), habit.low)
    if habit.kind == "increment":
        std, floor = std * (track.spans.of_steps(len(course)) < 0), floor * mesh.lengths
    near = (std > 0) & (course - floor < _SHIFTS[-1] * std)
    shifts = np.interp((course - floor)[near] / std[near], _CUT_MEANS / _CUT_STDS, _SHIFTS)
    stretch = 1 / np.interp(shifts, _SHIFTS, _CUT_STDS)
    course[near], size[near] = floor[near] + shifts * stretch * std[near], size[near] * stretch
    return course, size


def _one_path(
    column: Inferred, centre: np.ndarray, size: np.ndarray, error: np.ndarray, rows: np.ndarray
) -> np.ndarray:
    (habit, mesh, track, *_), profile = column, column.habit.profile
    stray = size * restore.per_step(track, mesh, error, np.zeros(len(error)))
    if habit.kind == "sample":
        return column.feasible(profile.unwarped(profile.warped(centre) + stray))[rows[1:]]
    course = column.feasible(centre + stray * mesh.lengths)
    if habit.kind == "increment":
        return sums_between(course, rows)
    return restore.as_read(course, track, column.rising)[rows[1:]]
