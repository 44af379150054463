"""Read a model file. Version 1 holds matrices, with the columns that each model is for."""

import difflib
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxfuse._base.errors import reworded
from jaxfuse._learn.model import store
from jaxfuse._learn.model.lesson import Lesson
from jaxfuse._model.coefficients import AXES
from jaxfuse._model.model import ContinuousModel
from jaxfuse._model.prior import Prior
from jaxfuse._read import limits
from jaxfuse._read.text import read_text
from jaxfuse._record.entries import KINDS
from jaxfuse._record.units import SECONDS

_FILE_KEYS = ("format", "version", "time_unit")
_KEYWORDS = ("state_offset", "output_offset")
_MODEL_KEYS = ("description", "columns", "kinds", "error", *"ABCDQRS", *_KEYWORDS, "prior")


class GivenModel(NamedTuple):
    """One model. Each sequence has one item a channel."""

    model: ContinuousModel
    columns: Sequence[str] | None = None
    kinds: Sequence[str] | None = None
    error: Sequence[float] | None = None
    description: str = ""


class ModelFile(NamedTuple):
    entries: Sequence[GivenModel]
    time_unit: str | None  # A key of `SECONDS`. None is hours for dates, or a number's own unit.


def load(path: str) -> ModelFile | Lesson:
    """Read a model file. It is data, and nothing in it is run."""
    with reworded(before=f"{path}: "):
        text, encoding = read_text(path, store.LARGEST_FILE)
        if not encoding.startswith("UTF"):
            raise ValueError("it is not Unicode, which JSON must be. Save it as UTF-8.")
        whole = store.from_json(text)
        if whole["version"] != 1:
            return store.lesson_from(whole)
        if len(text) > limits.MODEL_BYTES:
            raise ValueError(
                f"it is over the limit of {limits.MODEL_BYTES // 2**20} MB for version 1."
            )
        return _parse(whole)


def _parse(whole: dict[str, Any]) -> ModelFile:
    unit = whole.get("time_unit")
    if unit not in (None, *SECONDS):
        raise ValueError(f'"time_unit" is {unit!r}. Give one of {", ".join(SECONDS)}, or null.')
    if "models" not in whole:
        return ModelFile(
            [_given_model({k: v for k, v in whole.items() if k not in _FILE_KEYS})], unit
        )
    _check_keys(whole, (*_FILE_KEYS, "models"), "the file")
    if not isinstance(whole["models"], list) or not whole["models"]:
        raise ValueError('"models" must be a list of one model or more.')
    entries = []
    for number, fields in enumerate(whole["models"], 1):
        with reworded(before=f"model {number}: "):
            entries.append(_given_model(fields))
    return ModelFile(entries, unit)


def _check_keys(fields: object, known: Sequence[str], what: str) -> dict[str, Any]:
    if not isinstance(fields, dict):
        raise ValueError(f"{what} must be an object: {{...}}.")
    for key in fields:
        if key not in known:
            close = difflib.get_close_matches(key, known, 1)
            hint = f'Did you mean "{close[0]}"?' if close else f"It takes {', '.join(known)}."
            raise ValueError(f"{what} has the unknown key {key!r}. {hint}")
    return fields


def _given_model(given: object) -> GivenModel:
    fields = _check_keys(given, _MODEL_KEYS, "a model")
    arrays = {
        key: _array(key, value, len(AXES[key])) for key, value in fields.items() if key in AXES
    }
    matrices = set(arrays) - set(_KEYWORDS)
    if matrices not in (set("ABCD"), set("AQCR"), set("AQCRS")):
        raise ValueError(
            f"it has {', '.join(sorted(matrices)) or 'no matrices'}. Give A, B, C and D, or A, Q, "
            "C, R and perhaps S."
        )
    build: Any = ContinuousModel if "B" in arrays else ContinuousModel.from_covariances
    model = build(**arrays, prior=_prior(fields.get("prior", "stationary")))
    columns, kinds, error = (_per_channel(fields, key, model.channels) for key in _MODEL_KEYS[1:4])
    if columns and not all(isinstance(name, str) for name in columns):
        raise ValueError('"columns" must hold names, in quotes.')
    if kinds and not all(kind in KINDS for kind in kinds):
        raise ValueError(f'"kinds" is {kinds}, but each must be one of {", ".join(KINDS)}.')
    if error and (_array("error", error, 1) < 0).any():
        raise ValueError('"error" is a standard deviation, so it must be zero or more.')
    return GivenModel(model, columns, kinds, error, str(fields.get("description") or ""))


def _per_channel(fields: dict[str, Any], key: str, channels: int) -> list[Any] | None:
    if key not in fields:
        return None
    items = fields[key] if isinstance(fields[key], list) else [fields[key]]
    if len(items) != channels:
        raise ValueError(f'"{key}" needs one item for each of the {channels} rows of C.')
    return items


def _prior(given: object) -> Prior | str:
    if isinstance(given, str):
        return given
    prior = _check_keys(given, ("mean", "cov", "diffuse"), '"prior"')
    flags = prior.get("diffuse", [])
    if not isinstance(flags, list) or not all(isinstance(flag, bool) for flag in flags):
        raise ValueError('"diffuse" must be a list with true or false for each state.')
    ranks = {"mean": 1, "cov": 2}
    moments = {key: _array(key, prior[key], rank) for key, rank in ranks.items() if key in prior}
    return Prior(**moments, diffuse=flags or None)


def _array(key: str, value: object, rank: int) -> np.ndarray:
    """A number, or lists of numbers nested `rank` deep."""
    items: list[Any] = [value]
    for _ in range(rank if isinstance(value, list) else 0):
        if not all(isinstance(item, list) and len(item) == len(items[0]) for item in items):
            raise ValueError(f'"{key}" must be a list of rows of equal length: [[1, 0], [0, 1]].')
        if items and len(items[0]) > limits.STATES * (2 if key in "BD" else 1):
            raise ValueError(
                f'"{key}" has {len(items[0])} rows or columns. The limit is {limits.STATES} states '
                f"or channels, and {2 * limits.STATES} noises."
            )
        items = [inner for item in items for inner in item]
    for item in items:
        if type(item) not in (int, float) or not -1e300 < item < 1e300:
            raise ValueError(f'"{key}" holds {str(item)[:40]!r}. Give finite numbers, unquoted.')
    return np.array(value, float)
