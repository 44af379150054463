"""The model file can be written by hand, and refuses what it cannot mean."""

import json
from pathlib import Path

import pytest

from jaxfuse._learn.given import file as model_file
from jaxfuse._read import limits

VERSION_1 = Path(__file__).with_name("model_v1.json")
BY_HAND = {"version": 1, "A": -1, "B": [[2, 0]], "C": 1, "D": [[0, 0.5]]}


@pytest.fixture
def load(tmp_path):
    def load(content, encoding="utf-8"):
        path = tmp_path / "model.json"
        path.write_text(content if isinstance(content, str) else json.dumps(content), encoding)
        return model_file.load(str(path))

    return load


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_version_1_is_read_exactly(load, encoding):
    text = VERSION_1.read_text("utf-8")
    file = load(text, encoding)
    assert file.entries[0].model.Q[1, 1] == 0.1 + 0.2
    assert file.entries[1].columns == ["air, °C", "rain"]


def test_a_code_page_is_not_guessed(load):
    with pytest.raises(ValueError, match="Save it as UTF-8"):
        load(VERSION_1.read_text("utf-8"), "latin-1")


def test_a_model_by_hand(load):
    (entry,), unit = load(BY_HAND)
    assert (entry.model.Q.item(), entry.model.R.item()) == (4, 0.25)
    assert (entry.model.prior, entry.columns, unit) == ("stationary", None, None)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"version": 99}, "upgrade"),
        ({"format": "other"}, "a model file starts"),
        ({"time_unit": "fortnight"}, "time_unit"),
        ({"priors": "diffuse"}, 'Did you mean "prior"'),
        ({"Q": 1}, "Give A, B, C and D"),
        ({"A": [[1, 2], [3]]}, "equal length"),
        ({"A": [1]}, "list of rows"),
        ({"A": [[[1]]]}, "finite numbers"),
        ({"A": []}, "no empty axis"),
        ({"A": "__import__('os')"}, "finite numbers"),
        ({"A": None}, "finite numbers"),
        ({"A": True}, "finite numbers"),
        ({"A": float("nan")}, "finite numbers"),
        ({"A": 10**400}, "finite numbers"),
        ({"C": [[1, 2]]}, "C has shape"),
        ({"A": [[0] * (limits.STATES + 1)] * (limits.STATES + 1)}, "limit is 128 states"),
        ({"prior": {"diffuse": [1]}}, "true or false"),
        ({"prior": [0]}, "must be an object"),
        ({"error": -1}, "zero or more"),
        ({"kinds": ["meter"]}, "kinds"),
        ({"columns": ["a", "b"]}, "one item for each"),
    ],
)
def test_a_bad_model_is_refused(load, change, message):
    with pytest.raises(ValueError, match=f"model.json: .*{message}"):
        load(BY_HAND | change)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ('{"version": 1,\n"A": 1,,}', "line 2"),
        ('{"version": 1, "A": 1, "A": 2}', "twice"),
        ('{"version": 1, "models": [{"A": 1}]}', "model 1: it has A"),
        ("[" * 100_000, "nested|not JSON"),
    ],
    ids=["syntax", "repeat", "entry", "depth"],
)
def test_bad_json_is_refused(load, text, message):
    with pytest.raises(ValueError, match=message):
        load(text)


def test_the_example_in_the_manual(load):
    page = (Path(__file__).parents[2] / "docs" / "model-file.md").read_text("utf-8")
    (entry,), unit = load(page.split("```json")[1].split("```")[0])
    assert (entry.model.A.item(), entry.error, unit) == (-0.25, [0.3], "h")


def test_a_file_past_the_size_limit(tmp_path):
    (tmp_path / "huge.json").write_text(json.dumps(BY_HAND) + " " * limits.MODEL_BYTES)
    with pytest.raises(ValueError, match="limit of 8 MB"):
        model_file.load(str(tmp_path / "huge.json"))
