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
import samples_d56c1b6

import jaxfuse as jf
from jaxfuse._cli import main

RELEASES = {"2177244": samples, "d56c1b6": samples_d56c1b6}


@pytest.fixture(scope="module", params=RELEASES)
def release(request):
    """The script that wrote a release's files."""
    return RELEASES[request.param]


def read(release, name):
    return json.loads((release.FILES / f"{name}.json").read_text())


def unpickled(release):
    if int(pd.__version__.split(".")[0]) < 3:
        pytest.skip("pandas cannot open the pickles of a later pandas")
    return pickle.loads((release.FILES / "objects.pickle").read_bytes())


def test_every_name_takes_the_arguments_that_it_took(release):
    names, released = samples.surface()["names"], read(release, "surface")["names"]
    assert not set(released) - set(names)
    for name, before in released.items():
        if before is not None:
            now = names[name]
            assert [p for p in now if p in before] == before, name
            positional = [p for p in before if p[1] == "POSITIONAL_OR_KEYWORD"]
            assert now[: len(positional)] == positional, name
            assert all(p[2] or p[1].startswith("VAR") for p in now if p not in before), name


def test_every_command_takes_the_flags_that_it_took(release):
    flags = samples.surface()["flags"]
    for command, before in read(release, "surface")["flags"].items():
        assert set(before) <= set(flags[command])


@pytest.fixture(scope="module")
def stored(release):
    return unpickled(release)


def test_pickles_give_the_same_answers(release, stored):
    wanted = read(release, "answers")
    for name, found in release.answers(stored).items():
        np.testing.assert_allclose(found, wanted[name], rtol=1e-9, atol=1e-12, err_msg=name)
    assert stored["estimate"].to_pandas().index.equals(samples.labelled().labels.index)
    assert "converged" in stored["fit"].summary()


def test_the_filter_state_goes_on(release):
    start, rest = jf.FilterState.load(release.FILES / "state.npz"), samples.labelled(slice(6, None))
    found = jf.forward_filter(samples.models()["continuous"], rest, start=start)
    np.testing.assert_allclose(found.mean, read(release, "answers")["state"], rtol=1e-9)


@pytest.mark.parametrize(
    ("commit", "name"),
    [
        pytest.param(commit, name, marks=[pytest.mark.slow] if name == "fit" else [])
        for commit, release in RELEASES.items()
        for name in release.LEAF_FILES
    ],
)
def test_leaf_files_load_into_todays_objects(commit, name):
    release = RELEASES[commit]
    stored = unpickled(release)
    today = samples.models() | samples.results() | release.results()
    like = samples.everything()[name] if name == "fit" else today[name]
    blank = jax.tree.map(lambda x: np.zeros_like(x) if eqx.is_array(x) else x, like)
    loaded = eqx.tree_deserialise_leaves(release.FILES / f"{name}.eqx", blank)
    for found, wanted in zip(jax.tree.leaves(loaded), jax.tree.leaves(stored[name]), strict=True):
        np.testing.assert_array_equal(found, wanted)


@pytest.mark.slow
def test_the_model_file_gives_the_same_table(release, capsys):
    flags = [*release.FLAGS, "--model", str(release.FILES / "model.json")]
    assert main(["smooth", str(release.FILES / "logger.csv"), *flags]) == 0
    found, wanted = pd.read_csv(io.StringIO(capsys.readouterr().out)), release.FILES / "filled.csv"
    wanted = pd.read_csv(wanted)
    pd.testing.assert_frame_equal(found.iloc[:, : wanted.shape[1]], wanted, rtol=1e-7, atol=1e-7)


def test_the_model_file_opens_as_a_filler():
    files, table = samples_d56c1b6.FILES, samples_d56c1b6.logger()
    found, gaps = jf.Filler.load(files / "model.json").fill(table).filled, table.isna().to_numpy()
    wanted = pd.read_csv(files / "filled.csv")[found.columns]
    np.testing.assert_allclose(found.to_numpy()[gaps], wanted.to_numpy()[gaps], rtol=1e-7)


def test_a_stored_fill_draws_paths_through_its_readings():
    filled = unpickled(samples_d56c1b6)["filled"]
    path, observed = filled.draw(1).to_numpy(), filled.observed.to_numpy()
    np.testing.assert_allclose(path[observed], filled.filled.to_numpy()[observed], rtol=1e-9)
    assert np.isfinite(path).all()


def test_new_pickles_name_public_paths(stored):
    data = pickle.dumps(stored)
    words = {word for _, word, _ in pickletools.genops(data) if isinstance(word, str)}
    modules = {word for word in words if word.startswith("jaxfuse")}
    assert modules == {"jaxfuse", "jaxfuse.models", "jaxfuse.stored"}
    assert eqx.tree_equal(pickle.loads(data)["estimate"], stored["estimate"])
