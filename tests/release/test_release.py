"""Programs written for a release keep working, and what they stored keeps opening."""

import io
import json
import pickle
import pickletools

import equinox as eqx
import jax
import numpy as np
import pandas as pd
import pytest
import samples
from samples import FILES

import jaxfuse as jf
from jaxfuse._cli import main

RELEASED = json.loads((FILES / "surface.json").read_text())
ANSWERS = json.loads((FILES / "answers.json").read_text())


def test_every_name_takes_the_arguments_that_it_took():
    names = samples.surface()["names"]
    assert not set(RELEASED["names"]) - set(names)
    for name, before in RELEASED["names"].items():
        if before is not None:
            now = names[name]
            assert [p for p in now if p in before] == before, name
            positional = [p for p in before if p[1] == "POSITIONAL_OR_KEYWORD"]
            assert now[: len(positional)] == positional, name
            assert all(p[2] or p[1].startswith("VAR") for p in now if p not in before), name


def test_every_command_takes_the_flags_that_it_took():
    flags = samples.surface()["flags"]
    for command, before in RELEASED["flags"].items():
        assert set(before) <= set(flags[command])


@pytest.fixture(scope="module")
def stored():
    if int(pd.__version__.split(".")[0]) < 3:
        pytest.skip("pandas cannot open the pickles of a later pandas")
    return pickle.loads((FILES / "objects.pickle").read_bytes())


def test_pickles_give_the_same_answers(stored):
    for name, found in samples.answers(stored).items():
        np.testing.assert_allclose(found, ANSWERS[name], rtol=1e-9, atol=1e-12, err_msg=name)
    assert stored["estimate"].to_pandas().index.equals(samples.labelled().labels.index)
    assert "converged" in stored["fit"].summary()


def test_the_filter_state_goes_on():
    start, rest = jf.FilterState.load(FILES / "state.npz"), samples.labelled(slice(6, None))
    found = jf.forward_filter(samples.models()["continuous"], rest, start=start)
    np.testing.assert_allclose(found.mean, ANSWERS["state"], rtol=1e-9)


@pytest.mark.parametrize(
    "name",
    ["continuous", "discrete", "estimate", "imputed", pytest.param("fit", marks=pytest.mark.slow)],
)
def test_leaf_files_load_into_todays_objects(name, stored):
    today = samples.everything() if name == "fit" else samples.models() | samples.results()
    blank = jax.tree.map(lambda x: np.zeros_like(x) if eqx.is_array(x) else x, today[name])
    loaded = eqx.tree_deserialise_leaves(FILES / f"{name}.eqx", blank)
    for found, wanted in zip(jax.tree.leaves(loaded), jax.tree.leaves(stored[name]), strict=True):
        np.testing.assert_array_equal(found, wanted)


@pytest.mark.slow
def test_the_model_file_gives_the_same_table(capsys):
    flags = ["--total", "meter", "--sample", "heat", "--model", str(FILES / "model.json")]
    assert main(["smooth", str(FILES / "logger.csv"), *flags]) == 0
    found, wanted = pd.read_csv(io.StringIO(capsys.readouterr().out)), FILES / "filled.csv"
    wanted = pd.read_csv(wanted)
    pd.testing.assert_frame_equal(found.iloc[:, : wanted.shape[1]], wanted, rtol=1e-7, atol=1e-7)


def test_new_pickles_name_public_paths(stored):
    data = pickle.dumps(stored)
    words = {word for _, word, _ in pickletools.genops(data) if isinstance(word, str)}
    modules = {word for word in words if word.startswith("jaxfuse")}
    assert modules == {"jaxfuse", "jaxfuse.models", "jaxfuse.stored"}
    assert eqx.tree_equal(pickle.loads(data)["estimate"], stored["estimate"])
