"""A lesson in words."""

import numpy as np

from jaxfuse._learn.model.lesson import Habit, Lesson
from jaxfuse._learn.model.profile import DAY, WEEK, YEAR
from jaxfuse._learn.table.sheet import say_length

_SHAPE_NAMES = {DAY: "daily", WEEK: "weekly", YEAR: "yearly"}


def lesson_lines(lesson: Lesson) -> list[str]:
    """The lines of a summary: the model, and then how each column did in hidden stretches."""
    states = " + ".join(str(cluster.states) for cluster in lesson.clusters) or "no"
    lines = [
        f"Learned model: {states} states, with a step of {say_length(lesson.step, lesson.timed)}"
    ]
    for habit in lesson.habits:
        lines.append(f"{habit.name!r} ({habit.kind}): {', '.join(_traits(habit, lesson.timed))}")
        if lesson.inputs and habit.profile.size:
            lines.append(f"  inputs: {_worths(habit, lesson)}")
        if score := habit.score:
            lines.append(
                f"  in {score.stretches:,} hidden stretches: error {score.error:.3g}, against "
                f"{score.line_error:.3g} for a straight line; the 95% band held {score.covered:.1%}"
            )
        elif habit.profile.size:
            lines.append("  too few readings to test it, so its bands are untested")
    return lines


def _worths(habit: Habit, lesson: Lesson) -> str:
    kept, words = {driver.name: driver for driver in habit.profile.drivers}, []
    for name in lesson.inputs:
        if driver := kept.get(name):
            delay = say_length(driver.delay * lesson.step, lesson.timed)
            after = f", acting after {delay}," if driver.delay > 1 else ""
            words.append(f"{name!r}{after} cut a simple fill's error by {1 - 1 / driver.worth:.0%}")
        else:
            words.append(f"{name!r} did not help, and was dropped")
    return "; ".join(words)


def _traits(habit: Habit, timed: bool) -> list[str]:
    profile, what = habit.profile, "value" if habit.kind == "sample" else "rate"
    if not profile.size:
        return [f"its {what} never changes, so it is filled with that and has no band"]
    names = _SHAPE_NAMES if timed else {}
    traits = [f"{names.get(w.period) or say_length(w.period, timed)} shape" for w in profile.waves]
    traits = traits or ["no periodic shape"]
    if profile.warp:
        traits.append(f"on a logarithmic scale{' from the top' if profile.warp.width < 0 else ''}")
    if habit.low == 0 and habit.high == np.inf:
        traits.append("never falls" if habit.kind == "total" else "never negative")
    elif np.isfinite([habit.low, habit.high]).any():
        traits.append(f"between {habit.low:g} and {habit.high:g}")
    fills = ("straight lines", "lines about its shape", "similar days", "regression on the others")
    mixed = zip(habit.calibration.shares, fills, strict=False)
    return traits + [f"{share:.0%} {name}" for share, name in mixed if share]
