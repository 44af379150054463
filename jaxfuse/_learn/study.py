"""The steps of learning from a sheet, and of filling one, in order."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxfuse._base.pickles import storable
from jaxfuse._fit.progress import report_stage
from jaxfuse._learn.model.blocks import Cluster, Factor, Process
from jaxfuse._learn.model.lesson import Habit, Lesson
from jaxfuse._learn.model.train import lattice_step, train
from jaxfuse._learn.output.infer import Answer, Inferred, answers, infer
from jaxfuse._learn.table.arguments import Limits, Outliers
from jaxfuse._learn.table.rounding import resolution
from jaxfuse._learn.table.sheet import Inputs, Sheet
from jaxfuse._learn.table.suspects import find_suspects
from jaxfuse._learn.trials.bands import Calibration
from jaxfuse._learn.trials.validate import validate

_SWEEPS = 3  # Suspects are looked for this often, since a gross one hides those near it.
# A column that was constant, and then varies in a later table, gets lines and this model's band.
_ANY_MOTION = tuple(
    Factor(Process("decay", scale), np.array([0.6])) for scale in (1.5, 24.0, 384.0)
)


@storable
class Worked(NamedTuple):
    """A sheet that has been smoothed, with its columns in the lesson's order."""

    lesson: Lesson
    sheet: Sheet  # Without the suspects, if they were dropped.
    columns: list[Inferred]
    suspect: np.ndarray

    def everywhere(self, level: float) -> tuple[np.ndarray, list[Answer]]:
        """All the offsets of the mesh, and each column there."""
        at = self.columns[0].mesh.offsets
        return at, answers(self.lesson, self.columns, np.append(at[0], at), level)


def study(sheet: Sheet, periods: Sequence[float], limits: Limits, outliers: Outliers) -> Lesson:
    """Learn from a sheet. `periods` are offsets."""
    from jaxfuse._learn.table.intake import zone_of

    for name, column in zip(sheet.names, sheet.values.T, strict=True):
        if np.isnan(column).all():
            raise ValueError(f"column {name!r} has no readings. Drop it.")
    step, tick = lattice_step(sheet), sheet.tick or 1.0
    for period in periods:
        if not 1.99 * step <= period <= (np.ptp(sheet.offsets) + step) / 1.9:
            raise ValueError(
                f"a period of {sheet.say(period)} cannot be learned from steps of "
                f"{sheet.say(step)} over {sheet.say(np.ptp(sheet.offsets))}. It must last two "
                "steps and come twice."
            )
    second, sweeps = sheet.length("s"), _SWEEPS if outliers == "drop" else 0
    while True:
        trained = train(sheet, step, [float(f"{period * tick:.15g}") for period in periods])
        habits = tuple(
            Habit(name, kind, profile, *_range_of(sheet, place, step, limits))
            for place, (name, kind, profile) in enumerate(
                zip(sheet.names, sheet.kinds, trained.profiles, strict=True)
            )
        )
        timed, clusters = sheet.tick is not None, tuple(trained.clusters)
        lesson = Lesson(step / second, timed, sheet.time_unit, zone_of(sheet), habits, clusters)
        if "inputs" in Lesson._fields:
            lesson = lesson._replace(inputs=sheet.inputs.names)
        if (
            not sweeps
            or not (worked := work(lesson, sheet, sheet.offsets, {}, "drop")).suspect.any()
        ):
            return validate(lesson, sheet, trained)
        sheet, sweeps = worked.sheet, sweeps - 1


def amounts_of(sheet: Sheet, place: int, step: float) -> np.ndarray:
    """A column's samples, or else its mean amount for one step in each span."""
    if sheet.kinds[place] == "sample":
        return sheet.values[~np.isnan(sheet.values[:, place]), place]
    first, last, amount = sheet.spans(place)
    return amount * step / (sheet.offsets[last] - sheet.offsets[first])


def natural_bounds(amounts: np.ndarray) -> tuple[float, float]:
    return 0.0 if amounts.min(initial=0) >= 0 else -np.inf, np.inf


def _range_of(
    sheet: Sheet, place: int, step: float, limits: Limits
) -> tuple[float, float, bool, float, float]:
    """The fields of a column's `Habit` from `low` to `rounding`."""
    amounts, values = amounts_of(sheet, place, step), sheet.values[:, place]
    rounding = resolution(values[~np.isnan(values)][:20_000])
    peak = float(amounts.max()) if len(amounts) else 0.0
    name = sheet.names[place]
    return (*limits.get(name, natural_bounds(amounts)), name in limits, peak, rounding)


def work(
    lesson: Lesson, sheet: Sheet, at: np.ndarray, limits: Limits, outliers: Outliers
) -> Worked:
    """Smooth a sheet that has some or all of the lesson's columns, and find its suspects."""
    sheet = in_order_of(lesson, sheet)
    step = lesson.step * sheet.length("s")
    habits = [_suited(h, amounts_of(sheet, p, step), limits) for p, h in enumerate(lesson.habits)]
    woken = [
        Cluster((place,), _ANY_MOTION, np.array([0.1]))
        for place, (now, then) in enumerate(zip(habits, lesson.habits, strict=True))
        if now.profile.size != then.profile.size
    ]
    lesson = lesson._replace(habits=tuple(habits), clusters=(*lesson.clusters, *woken))
    report_stage("filling the gaps")
    columns = infer(lesson, sheet, at)
    suspect = found = find_suspects(columns, sheet)
    for sweep in range(_SWEEPS if outliers == "drop" else 0):
        if not found.any():
            break
        sheet = sheet.without(found)
        columns = infer(lesson, sheet, at)
        found = find_suspects(columns, sheet) & (sweep < _SWEEPS - 1)
        suspect = suspect | found
    return Worked(lesson, sheet, columns, suspect)


def in_order_of(lesson: Lesson, sheet: Sheet) -> Sheet:
    """The sheet with the lesson's columns. One that it lacks is all gap."""
    if lesson.timed != (sheet.tick is not None):
        had, has = ("dates or times with a unit", "plain numbers")[:: 1 if lesson.timed else -1]
        raise ValueError(f"the filler learned from {had}, but these times are {has}.")
    names = tuple(habit.name for habit in lesson.habits)
    values = np.full((len(sheet.offsets), len(names)), np.nan)
    resets, places = np.zeros(values.shape, bool), [names.index(name) for name in sheet.names]
    values[:, places], resets[:, places] = sheet.values, sheet.resets
    for name, kind, column in zip(sheet.names, sheet.kinds, sheet.values.T, strict=True):
        if kind == "total" and np.isnan(column).all():
            raise ValueError(
                f"column {name!r} is a total with no readings, so its level is unknown."
            )
    kinds = tuple(habit.kind for habit in lesson.habits)
    inputs = _inputs_for(lesson, sheet.inputs) if "inputs" in Lesson._fields else sheet.inputs
    return sheet._replace(names=names, kinds=kinds, values=values, resets=resets, inputs=inputs)


def _inputs_for(lesson: Lesson, given: Inputs) -> Inputs:
    for name in lesson.inputs:
        if name not in given.names:
            raise ValueError(
                f"the filler learned with the input {name!r}, which this table lacks. Add that "
                "column, with NaN where it is unknown."
            )
    places = [given.names.index(name) for name in lesson.inputs]
    return Inputs(lesson.inputs, given.offsets, given.values[:, places])


def _suited(habit: Habit, amounts: np.ndarray, limits: Limits) -> Habit:
    """The habit for a table with these readings, which may break what was learned."""
    if habit.name in limits:
        habit = habit._replace(low=limits[habit.name][0], high=limits[habit.name][1])
    elif habit.low == 0 and not habit.bounded and (amounts < 0).any():
        habit = habit._replace(low=-np.inf)
    if not habit.profile.size and len(amounts):
        size = 0.0 if np.allclose(amounts, amounts[0], rtol=1e-6, atol=0) else float(amounts.std())
        profile = habit.profile._replace(level=float(np.median(amounts)), size=size)
        habit = habit._replace(profile=profile, calibration=Calibration(shares=(1.0, 0.0)))
    return habit._replace(peak=float(amounts.max(initial=habit.peak)))
