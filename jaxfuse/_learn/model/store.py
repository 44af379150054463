"""A lesson as JSON: version 3 of the model file. It is data, and nothing in it is run.

The keys are the fields of `Lesson` and of its parts, so renaming one needs a new version.
"""

import contextlib
import json
import math
import re
import types
import typing
from collections.abc import Hashable
from typing import Any, Literal

import numpy as np

from jaxfuse._learn.model.calibration import LEVELS
from jaxfuse._learn.model.lesson import Habit, Lesson
from jaxfuse._learn.model.response import is_whole
from jaxfuse._learn.model.train import MOST_COLUMNS
from jaxfuse._record.units import in_nanoseconds

FORMAT, LEARNED_VERSION = "jaxfuse-model", 3
LARGEST_FILE = 64 * 2**20
_CLUSTER_STATES = 128


def to_json(whole: dict[str, object]) -> str:
    """JSON with each innermost list on one line. Every number reads back exactly."""
    text = json.dumps(whole, indent=2, ensure_ascii=False, allow_nan=False)
    # No string holds a line break, so this meets only the innermost lists.
    innermost = re.compile(r"\[\n((?: *[^\s\[{].*\n)+?) *\]")
    return (
        innermost.sub(lambda m: f"[{' '.join(map(str.strip, m[1].split(chr(10)))).strip()}]", text)
        + "\n"
    )


def from_json(text: str) -> dict[str, Any]:
    """The object in a model file of any version. One of version 2 is brought up to date."""
    try:
        whole = json.loads(text, object_pairs_hook=_without_repeats)
    except json.JSONDecodeError as error:
        raise ValueError(
            f"line {error.lineno}, column {error.colno} is not JSON ({error.msg}). JSON has double "
            "quotes, no comments, and no comma before a closing bracket."
        ) from None
    except RecursionError:
        raise ValueError("its brackets are nested too deeply for a model file.") from None
    if (
        not isinstance(whole, dict)
        or whole.get("format", FORMAT) != FORMAT
        or "version" not in whole
    ):
        raise ValueError(f'a model file starts {{"format": "{FORMAT}", "version": 1, ...')
    if whole["version"] not in (1, 2, LEARNED_VERSION) or whole["version"] is True:
        raise ValueError(
            f'"version" is {whole["version"]!r}, and this jaxfuse reads versions 1 to 3. Give it '
            "as a number without quotes or, for a later version, upgrade jaxfuse."
        )
    return _from_version_2(whole) if whole["version"] == 2 else whole


def _from_version_2(whole: dict[str, Any]) -> dict[str, Any]:
    """With the keys of version 3, at values under which it fills as it always did."""
    with contextlib.suppress(KeyError, TypeError):  # `lesson_from` says what a damaged file lacks.
        for habit in whole["habits"]:
            habit["screening"], habit["profile"]["drivers"] = None, []
            habit["calibration"] |= {"rest_std": None, "network": [], "capped": False}
    return whole | {"version": LEARNED_VERSION, "inputs": []}


def _without_repeats(pairs: list[tuple[str, object]]) -> dict[str, object]:
    found = {}
    for key, value in pairs:
        if key in found:
            raise ValueError(f'"{key}" is given twice. Keep one.')
        found[key] = value
    return found


def lesson_text(lesson: Lesson) -> str:
    fields = {key: _encoded(value) for key, value in lesson._asdict().items()}
    return to_json({"format": FORMAT, "version": LEARNED_VERSION} | fields)


def _encoded(value: object) -> object:
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, tuple | list):
        items, keys = [_encoded(item) for item in value], getattr(value, "_fields", None)
        return items if keys is None else dict(zip(keys, items, strict=True))
    if not isinstance(value, str | int | float | None):
        raise ValueError(f"the column name {value!r} cannot be saved. Rename it to text.")
    return str(value) if value in (math.inf, -math.inf) else value


def lesson_from(whole: dict[str, Any]) -> Lesson:
    """The lesson in an object of version 3, checked so that it cannot give a silent NaN."""
    fields = {key: value for key, value in whole.items() if key not in ("format", "version")}
    lesson = typing.cast(Lesson, _decoded(Lesson, fields, "the file"))
    from jaxfuse._learn.table.intake import names_a_zone

    names = [habit.name for habit in lesson.habits]
    _require(lesson.step > 0, '"step" must be above zero')
    _require(
        lesson.zone is None or names_a_zone(lesson.zone),
        f"the time zone {lesson.zone!r} is unknown",
    )
    _require(0 < len(names) == len(set(names)), "it needs columns, each with a name of its own")
    if lesson.time_unit is not None:
        in_nanoseconds('"time_unit"', lesson.time_unit)
    for habit in lesson.habits:
        _check_habit(habit, lesson.inputs)
        weights = len(habit.calibration.network)
        _require(weights in (0, 3 * len(names)), '"network" needs three weights for each column')
    places = sorted(place for cluster in lesson.clusters for place in cluster.places)
    varying = [place for place, habit in enumerate(lesson.habits) if habit.profile.size]
    _require(places == varying, "each column that varies must be in one cluster")
    for cluster in lesson.clusters:
        m, blocks = len(cluster.places), [factor.block for factor in cluster.factors]
        _require(
            0 < m <= MOST_COLUMNS and 0 < cluster.states <= _CLUSTER_STATES,
            f"a cluster has 1 to {MOST_COLUMNS} columns and 1 to {_CLUSTER_STATES} states",
        )
        lengths = {len(cluster.noise), *(len(factor.loadings) for factor in cluster.factors)}
        _require(lengths == {m}, '"noise" and "loadings" need one number for each of "places"')
        positive = all(b.timescale > 0 and (b.form != "cycle" or b.period > 0) for b in blocks)
        _require(
            positive and cluster.noise.min() > 0,
            "noises, time scales and periods must be above zero",
        )
    return lesson


def _check_habit(habit: Habit, inputs: tuple[Hashable, ...]) -> None:
    _, waves, size, rhythm, warp, drivers = habit.profile
    shares, roughness, powers, quantiles, rest_std, *_ = habit.calibration
    rules = {
        "each wave needs a period above zero and knots": all(
            wave.period > 0 and len(wave.knots) for wave in (*waves, rhythm) if wave
        ),
        "its scale must be above zero": size >= 0 and (rhythm is None or (rhythm.knots > 0).all()),
        "only a sample has a warp, whose width is not zero": not warp
        or (warp.width != 0 and habit.kind == "sample"),
        '"low" must be under "high"': habit.low < habit.high,
        'it needs 2 to 4 "shares" that add up to between 0 and 1': 2 <= len(shares) <= 4
        and min(shares) >= 0
        and sum(shares) <= 1 + 1e-9,
        'it needs 3 or 4 "powers" from 0 to 1, and a "roughness" above zero': len(powers) in (3, 4)
        and 0 <= min(powers) <= max(powers) <= 1
        and roughness > 0,
        f'it needs {len(LEVELS)} "quantiles" above zero': len(quantiles) == len(LEVELS)
        and min(quantiles) > 0,
        '"rest_std" cannot be negative': rest_std is None or rest_std >= 0,
        'each driver needs a name from "inputs", a range, and one weight for each term': all(
            driver.name in inputs and is_whole(driver) for driver in drivers
        ),
    }
    for rule, holds in rules.items():
        _require(holds, f"column {habit.name!r}: {rule}")


def _require(holds: object, rule: str) -> None:
    if not holds:
        raise ValueError(f"{rule}.")


def _decoded(hint: object, value: object, where: str) -> object:
    """A JSON value as the type `hint`."""
    origin, parts = typing.get_origin(hint), typing.get_args(hint)
    if origin is types.UnionType:
        return None if value is None else _decoded(parts[0], value, where)
    if origin is tuple or hint is np.ndarray:
        if not isinstance(value, list):
            raise ValueError(f"{where} must be a list.")
        items = tuple(_decoded(parts[0] if parts else float, item, where) for item in value)
        return items if parts else np.array(items, float)
    if isinstance(hint, type) and issubclass(hint, tuple):
        hints = typing.get_type_hints(hint)
        if not isinstance(value, dict) or set(value) != set(hints):
            raise ValueError(f"{where} must be an object with the keys {', '.join(hints)}.")
        return hint(**{key: _decoded(hints[key], value[key], f'"{key}"') for key in hints})
    if hint is float and where in ('"low"', '"high"') and value in ("inf", "-inf"):
        return float(str(value))
    if hint is float and isinstance(value, int | float) and not isinstance(value, bool):
        _require(-1e300 < value < 1e300, f"{where} must be finite")
        return float(value)
    if hint is Hashable and isinstance(value, list):
        _require(not any(isinstance(part, list | dict) for part in value), f"{where} is no name")
        return tuple(value)
    fits = value in parts if origin is Literal else type(value) is hint
    _require(
        fits or (hint is Hashable and isinstance(value, Hashable)),
        f"{where} cannot be {str(value)[:40]!r}",
    )
    return value
