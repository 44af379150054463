"""Apply a lesson to a sheet whose columns are the lesson's, in its order."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxfuse._base.pickles import storable
from jaxfuse._learn.model.blocks import model_of
from jaxfuse._learn.model.lesson import Habit, Lesson
from jaxfuse._learn.model.residuals import (
    ChannelMoments,
    Mesh,
    Track,
    make_mesh,
    make_track,
    smooth_cluster,
)
from jaxfuse._learn.model.response import doubt_at
from jaxfuse._learn.model.rests import rest_levels
from jaxfuse._learn.output import restore
from jaxfuse._learn.output.analogues import analogue_courses
from jaxfuse._learn.output.clues import clues_for
from jaxfuse._learn.output.network import network_residuals
from jaxfuse._learn.table.sheet import Sheet
from jaxfuse._model.model import ContinuousModel

_RESTING_SCALE = 0.01  # So a gap's rise goes to the hours of rest only if it has no others.


@storable
class Inferred(NamedTuple):
    """One column on the mesh."""

    habit: Habit
    mesh: Mesh
    track: Track
    smoothed: ChannelMoments
    rests: np.ndarray  # The level of each row at which the column rests, and NaN elsewhere.
    analogue: np.ndarray | None = None  # The course from similar days, if it has a share.
    networked: np.ndarray | None = None  # The same from the regression on the other columns.
    doubt: np.ndarray | float = 1.0  # By what factor missing inputs widen the band.

    @property
    def rising(self) -> bool:
        return self.habit.kind == "total" and self.habit.low >= 0

    def feasible(self, course: np.ndarray) -> np.ndarray:
        habit, track, awake = self.habit, self.track, np.isnan(self.rests)
        rests = self.rests if habit.kind == "sample" else self.rests * self.mesh.lengths
        course = np.where(awake, course, rests)
        track = track._replace(scale=np.where(awake, 1, _RESTING_SCALE) * track.scale)
        return restore.feasible(course, track, self.mesh, habit.low, habit.high, habit.peak)

    def model_course(self) -> np.ndarray:
        """The model's own course, before any bound."""
        residuals = restore.per_step(self.track, self.mesh, self.smoothed.mean, self.smoothed.rate)
        return restore.course_of(self.track, self.mesh, self.habit.profile, residuals)

    def tamed(self, course: np.ndarray) -> np.ndarray:
        """A feasible course. Undoing a logarithm can turn a slope into a flood, so that is cut."""
        warp = self.habit.profile.warp
        if warp and warp.width > 0:
            course = np.minimum(course, self.habit.peak)
        elif warp:
            usual = self.habit.profile.unwarped(self.track.offset - 3 * self.track.scale)
            course = np.maximum(course, np.nanmin(self.track.values, initial=usual.min()))
        return self.feasible(course)

    def candidates(self) -> np.ndarray:
        """The model's course, and then those for which a `Calibration` has shares."""
        own = line = along = self.tamed(self.model_course())
        if len(restore.read_residuals(self.track, self.mesh)[0]):
            plain = self._replace(rests=np.full(len(own), np.nan))
            line = plain.feasible(restore.straight(self.track, self.mesh))
            along = self.feasible(restore.along_profile(self.track, self.mesh, self.habit.profile))
        own = np.minimum(own, along) if self.habit.calibration.capped else own
        others = (own if x is None else x for x in (self.analogue, self.networked))
        return np.array([own, line, along, *others])

    def blend(self, candidates: np.ndarray) -> np.ndarray:
        shares = np.array(self.habit.calibration.shares)
        return candidates[0] + shares @ (candidates[1 : 1 + len(shares)] - candidates[0])

    def clues(self, course: np.ndarray) -> np.ndarray:
        habit, roughness = self.habit, self.habit.calibration.roughness
        return clues_for(self.track, self.mesh, course, roughness, habit.low, habit.profile)

    def spread(self) -> np.ndarray:
        """The standard deviation of a reading at each row, before any calibration."""
        return restore.model_spread(self.track, self.mesh, self.smoothed) * self.doubt

    def widening(self, course: np.ndarray) -> np.ndarray:
        """What multiplies the model's standard deviation at each row."""
        calibration = self.habit.calibration
        factor = calibration.widening(self.clues(course)) * self.doubt
        if calibration.rest_std is None:
            return factor
        spread = restore.model_spread(self.track, self.mesh, self.smoothed)
        at_rest = calibration.rest_std / calibration.std_factor() / np.maximum(spread, 1e-300)
        return np.where(np.isnan(self.rests), factor, np.minimum(at_rest, factor))


class Answer(NamedTuple):
    """One column at the times asked for. Rates are for one unit of offset."""

    filled: np.ndarray
    low: np.ndarray
    high: np.ndarray
    observed: np.ndarray
    mean: np.ndarray  # This and `std` leave out the noise of a sample.
    std: np.ndarray
    rate: np.ndarray
    rate_std: np.ndarray


def step_in(lesson: Lesson, sheet: Sheet) -> float:
    """The filler's step as an offset of the sheet."""
    return lesson.step * sheet.length("s")


def infer(lesson: Lesson, sheet: Sheet, at: np.ndarray) -> list[Inferred]:
    """Smooth every column, on a mesh that includes the offsets `at`."""
    mesh = make_mesh(sheet, step_in(lesson, sheet), lesson.zone, at)
    return infer_on(mesh, lesson, sheet, models_of(lesson))


def models_of(lesson: Lesson) -> list[ContinuousModel]:
    return [model_of([cluster], cluster.places) for cluster in lesson.clusters]


def infer_on(
    mesh: Mesh, lesson: Lesson, sheet: Sheet, models: list[ContinuousModel]
) -> list[Inferred]:
    """`infer`, with what trials on one sheet share already made."""
    tracks = [make_track(sheet, p, mesh, habit.profile) for p, habit in enumerate(lesson.habits)]
    smoothed = [ChannelMoments(*np.zeros((5, len(mesh.times))))] * len(tracks)
    for cluster, model in zip(lesson.clusters, models, strict=True):
        found = smooth_cluster(cluster, mesh, [tracks[p] for p in cluster.places], model=model)
        for place, channel in zip(cluster.places, found, strict=True):
            smoothed[place] = channel
    columns = [
        Inferred(h, mesh, t, s, rest_levels(t, mesh, h.profile))._replace(
            doubt=doubt_at(sheet, mesh.step, h.profile.drivers, mesh.offsets)
        )
        for h, t, s in zip(lesson.habits, tracks, smoothed, strict=True)
    ]
    for cluster in lesson.clusters:
        own = [columns[place] for place in cluster.places]
        if any(any(column.habit.calibration.shares[2:]) for column in own):
            parts = [(c.track, c.habit.profile, c.tamed(c.model_course())) for c in own]
            courses = analogue_courses(mesh, lesson.step, *zip(*parts, strict=True))
            for place, column, course in zip(cluster.places, own, courses, strict=True):
                columns[place] = column._replace(analogue=column.tamed(course))
    return with_network(columns, [habit.calibration.network for habit in lesson.habits])


def completed(columns: list[Inferred]) -> tuple[np.ndarray, np.ndarray]:
    """`(columns, rows)`: the residuals as read or as the model fills them, and which were read."""
    residuals = [
        restore.residuals_of(c.track, c.mesh, c.habit.profile, c.tamed(c.model_course()))
        for c in columns
    ]
    return np.array(residuals), np.array([column.track.read_steps() for column in columns])


def with_network(columns: list[Inferred], weights: Sequence[Sequence[float]]) -> list[Inferred]:
    if not any(map(len, weights)):
        return columns
    found = network_residuals(columns[0].mesh, *completed(columns), weights)
    return [
        c._replace(networked=c.tamed(restore.course_of(c.track, c.mesh, c.habit.profile, x)))
        for c, x in zip(columns, found, strict=True)
    ]


def answers(
    lesson: Lesson, columns: list[Inferred], edges: np.ndarray, level: float
) -> list[Answer]:
    """Each column at the offsets `edges[1:]`. An increment runs from the edge before."""
    mesh = columns[0].mesh
    rows, summed = np.searchsorted(mesh.offsets, edges), {}
    for cluster in lesson.clusters if (np.diff(rows) > 1).any() else ():
        tracks = [columns[place].track for place in cluster.places]
        if any(track.kind == "increment" for track in tracks):
            found = smooth_cluster(cluster, mesh, tracks, rows)
            summed |= {place: one.std[1:] for place, one in zip(cluster.places, found, strict=True)}
    return [_answer(column, rows, summed.get(p), level) for p, column in enumerate(columns)]


def sums_between(x: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """The sums of x over the steps from each of `rows` to the next."""
    return np.add.reduceat(np.append(x[: rows[-1] + 1], 0), rows + 1)[:-1] * (np.diff(rows) > 0)


def _answer(column: Inferred, rows: np.ndarray, summed: np.ndarray | None, level: float) -> Answer:
    (habit, mesh, track, smoothed, *_), at = column, rows[1:]
    profile, calibration = habit.profile, habit.calibration
    course = column.blend(column.candidates())
    widening = column.widening(course)
    spread = (restore.model_spread(track, mesh, smoothed) * widening)[at]
    filled = restore.as_read(course, track, column.rising)[at]
    observed, least, most = ~np.isnan(track.values[at]), habit.low, habit.high
    if habit.kind == "total":
        within = restore.between_readings(track.values, track.resets)
        least, most = (x[at] for x in within) if column.rising else (-np.inf, np.inf)
    if habit.kind == "increment":
        span = track.spans.of_steps(len(course))
        whole = np.append(span[:-1] != span[1:], True)  # Whether no reading is cut at this row.
        observed = (sums_between(span < 0, rows) == 0) & whole[at] & whole[rows[:-1]]
        filled, length = (
            sums_between(course, rows),
            np.maximum(sums_between(mesh.lengths, rows), 1e-300),
        )
        least, most = habit.low * length, habit.high * length
        if summed is not None:
            vague = np.where(smoothed.std**2 > 2 * smoothed.noise, 1, 1e-9) * mesh.lengths
            size = sums_between(vague * track.scale * widening, rows)
            spread = summed * size / np.maximum(sums_between(vague, rows), 1e-300)
    spread, centre = np.where(observed, 0, spread), profile.warped(filled)
    low, high = (
        np.where(
            spread > 0,
            profile.unwarped(centre + sign * calibration.quantile(level) * spread),
            filled,
        )
        for sign in (-1, 1)
    )
    low, high = (
        np.minimum(np.maximum(low, least), filled),
        np.maximum(np.minimum(high, most), filled),
    )

    factor = calibration.std_factor()
    rate_std = smoothed.rate_std * track.scale * widening * factor
    if habit.kind == "sample":
        mean = np.where(observed, column.model_course()[at].clip(least, most), filled)
        slope = 1 if profile.warp is None else profile.warp.slope(centre)
        std = rate_std[at] * slope
        return Answer(filled, low, high, observed, mean, std, mean, std)
    # The rate gets the same corrections as the steps on each side of it.
    rate = profile.offset(mesh.clock) + profile.scale(mesh.clock) * smoothed.rate
    moved = ((course - column.model_course()) / mesh.lengths)[1:]
    moved = np.pad(moved, 1, mode="edge") if len(moved) else np.zeros(2)
    rate = (rate + (moved[:-1] + moved[1:]) / 2).clip(habit.low, habit.high)
    rate, rate_std = rate[at] / mesh.step, rate_std[at] / mesh.step
    return Answer(filled, low, high, observed, filled, spread * factor, rate, rate_std)
