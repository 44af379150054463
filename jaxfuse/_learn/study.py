"""The steps of learning from a sheet, and of filling one, in order."""

import math
from collections.abc import Hashable, Mapping, Sequence

import numpy as np

from jaxfuse._fit.progress import report_stage
from jaxfuse._learn.model.blocks import Cluster, Factor, Process
from jaxfuse._learn.model.calibration import Calibration
from jaxfuse._learn.model.lesson import Habit, Lesson
from jaxfuse._learn.model.train import lattice_step, train
from jaxfuse._learn.output.infer import infer
from jaxfuse._learn.output.suspects import find_suspects
from jaxfuse._learn.output.worked import Worked
from jaxfuse._learn.screen.columns import Known, screen
from jaxfuse._learn.table.arguments import Limits, Outliers
from jaxfuse._learn.table.rounding import resolution
from jaxfuse._learn.table.screening import Reason
from jaxfuse._learn.table.sheet import Inputs, Sheet
from jaxfuse._learn.table.stamps import busiest_stretch, far_stamps, without_far
from jaxfuse._learn.trials.validate import validate

_SWEEPS = 3  # Suspects are looked for this often, since a gross one hides those near it.
# A column that was constant, and then varies in a later table, gets lines and this model's band.
_ANY_MOTION = tuple(
    Factor(Process("decay", scale), np.array([0.6])) for scale in (1.5, 24.0, 384.0)
)


def study(
    sheet: Sheet,
    periods: Sequence[float],
    limits: Limits,
    outliers: Outliers,
    angles: Mapping[Hashable, float] | None = None,
    longest: float = math.inf,
) -> Lesson:
    """Learn from the readings of a sheet that pass screening. `periods` are offsets."""
    from jaxfuse._learn.table.intake import zone_of

    for name, column in zip(sheet.names, sheet.values.T, strict=True):
        if np.isnan(column).all():
            raise ValueError(f"column {name!r} has no readings. Drop it.")
    known = Known(outliers == "keep", limits, angles or {}, {})
    whole, _, memories = screen(sheet if known.trusting else without_far(sheet), known)
    sheet = busiest_stretch(whole)
    step, tick = lattice_step(sheet), sheet.tick or 1.0
    for period in periods:
        if not 1.99 * step <= period <= (np.ptp(sheet.offsets) + step) / 1.9:
            raise ValueError(
                f"a period of {sheet.say(period)} cannot be learned from steps of "
                f"{sheet.say(step)} over {sheet.say(np.ptp(sheet.offsets))}. It must last two "
                "steps and come twice."
            )
    trained = train(sheet, step, [float(f"{period * tick:.15g}") for period in periods])
    habits = []
    for place, (name, kind) in enumerate(zip(sheet.names, sheet.kinds, strict=True)):
        own = _range_of(whole, place, step, {} if memories[place].turn else limits)
        habits.append(Habit(name, kind, trained.profiles[place], *own, screening=memories[place]))
    lesson = Lesson(
        step / sheet.length("s"),
        sheet.tick is not None,
        sheet.time_unit,
        zone_of(sheet),
        tuple(habits),
        tuple(trained.clusters),
        sheet.inputs.names,
    )
    return validate(lesson, sheet, trained, longest)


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
    lesson: Lesson,
    sheet: Sheet,
    at: np.ndarray,
    limits: Limits,
    outliers: Outliers,
    longest: float = math.inf,
) -> Worked:
    """Screen and smooth a sheet that has some or all of the lesson's columns."""
    given = in_order_of(lesson, sheet)
    sheet, reasons = screened_for(lesson, given, limits, outliers)
    if len(far := given.offsets[(reasons == Reason.FAR_STAMP).any(1)]):
        since = far[far < sheet.offsets[-1]].max(initial=-np.inf)
        at = at[(since < at) & (at <= sheet.offsets[-1])]
        sheet = sheet.reaching(at.min())
    lesson = _suited_to(lesson, sheet, limits)
    report_stage("filling the gaps")
    columns = infer(lesson, sheet, at)
    # The model then finds what medians cannot, such as a reading that another column contradicts.
    screens = all(habit.screening for habit in lesson.habits)
    judged = np.array([not (screens and column.rising) for column in columns])
    for _ in range(0 if outliers == "keep" or not judged.any() else _SWEEPS):
        found = find_suspects(columns, sheet) & judged
        rows, places = found.nonzero()
        reasons[np.searchsorted(given.offsets, sheet.offsets[rows]), places] = Reason.SPIKE
        if not found.any() or not (screens or outliers == "drop"):
            break
        sheet = sheet.without(found)
        columns = infer(lesson, sheet, at)
    return Worked(lesson, given, columns, reasons > 0, reasons, outliers == "drop", longest)


def screened_for(
    lesson: Lesson, sheet: Sheet, limits: Limits, outliers: Outliers
) -> tuple[Sheet, np.ndarray]:
    """What a lesson may use of a sheet in its order, and the reasons for leaving out the rest."""
    reasons = np.zeros(sheet.values.shape, np.int8)
    if not all(habit.screening for habit in lesson.habits):  # It was learned without screening.
        return sheet, reasons
    habits = {habit.name: habit for habit in lesson.habits}
    known = Known(outliers == "keep", limits, {}, habits, lesson.zone)
    near = sheet if known.trusting else without_far(sheet)
    clean, found, _ = screen(near, known)
    if near is not sheet:
        reasons[far_stamps(sheet)[:, None] & ~np.isnan(sheet.values)] = Reason.FAR_STAMP
    reasons[np.isin(sheet.offsets, near.offsets)] = found[np.isin(near.offsets, sheet.offsets)]
    return clean, reasons


def _suited_to(lesson: Lesson, sheet: Sheet, limits: Limits) -> Lesson:
    step = lesson.step * sheet.length("s")
    habits = [_suited(h, amounts_of(sheet, p, step), limits) for p, h in enumerate(lesson.habits)]
    woken = [
        Cluster((place,), _ANY_MOTION, np.array([0.1]))
        for place, (now, then) in enumerate(zip(habits, lesson.habits, strict=True))
        if now.profile.size != then.profile.size
    ]
    return lesson._replace(habits=tuple(habits), clusters=(*lesson.clusters, *woken))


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
    inputs = _inputs_for(lesson, sheet.inputs)
    return sheet._replace(names=names, kinds=kinds, values=values, resets=resets, inputs=inputs)


def _inputs_for(lesson: Lesson, given: Inputs) -> Inputs:
    for name in lesson.used_inputs:
        if name not in given.names:
            raise ValueError(
                f"the filler learned with the input {name!r}, which this table lacks. Add that "
                "column, with NaN where it is unknown."
            )
    values = np.full((len(given.offsets), len(lesson.inputs)), np.nan)
    values[:, [lesson.inputs.index(name) for name in given.names]] = given.values
    return Inputs(lesson.inputs, given.offsets, values)


def _suited(habit: Habit, amounts: np.ndarray, limits: Limits) -> Habit:
    """The habit for a table with these readings, which may break what was learned."""
    if habit.name in limits and not (habit.screening and habit.screening.turn):
        habit = habit._replace(low=limits[habit.name][0], high=limits[habit.name][1])
    elif habit.low == 0 and not habit.bounded and (amounts < 0).any():
        habit = habit._replace(low=-np.inf)
    if not habit.profile.size and len(amounts):
        size = 0.0 if np.allclose(amounts, amounts[0], rtol=1e-6, atol=0) else float(amounts.std())
        profile = habit.profile._replace(level=float(np.median(amounts)), size=size)
        habit = habit._replace(profile=profile, calibration=Calibration(shares=(1.0, 0.0)))
    return habit._replace(peak=float(amounts.max(initial=habit.peak)))
