"""What users of release d56c1b6 may have stored, beyond what `samples.py` lists.

`files_d56c1b6/` was written by running this script on that release. Never write it again.
"""

import json
import pickle
from pathlib import Path

import equinox as eqx
import jax
import numpy as np
import pandas as pd
import samples
from samples import HOURS, VALUES

import jaxfuse as jf
from jaxfuse._cli import main

FILES = Path(__file__).with_name("files_d56c1b6")
FLAGS = ["--total", "meter", "--sample", "heat", "--sample", "pipe"]
LEAF_FILES = (*samples.LEAF_FILES, "noises", "forward", "diagnostics", "factor")
PAIR = np.stack([VALUES, np.cos(HOURS)], 1)


def logger():
    """Four days of a meter, and of two temperatures that move together."""
    rng, hours = np.random.default_rng(0), np.arange(96)
    day, weather = np.sin(2 * np.pi * hours / 24), 0.4 * rng.normal(size=96).cumsum()
    columns = {
        "meter": 100 + (3 + 2 * day + rng.uniform(-0.8, 0.8, 96)).cumsum(),
        "heat": 15 + 3 * day + weather + 0.1 * rng.normal(size=96),
        "pipe": 9 + 0.8 * weather + 0.1 * rng.normal(size=96),
    }
    table = pd.DataFrame(columns, pd.date_range("2024-05-01", periods=96, freq="h", name="time"))
    table.iloc[30:36, 0] = table.iloc[50:58, 1] = table.iloc[70:72] = np.nan
    return table.round(2)


def plant_record():
    rng, state, values = np.random.default_rng(0), 0.0, []
    inputs = rng.normal(size=(120, 1))
    for (u,) in inputs:
        values.append(state + 0.1 * rng.normal())
        state = 0.8 * state + u + 0.3 * rng.normal()
    return jf.Record(np.array(values), inputs=inputs)


def results():
    """Results whose leaves may have been stored."""
    discrete, record = samples.models()["discrete"], jf.Record(VALUES)
    factor = jf.models.DynamicFactor(1, loadings=[[1.0], [2.0]], ar=[[[0.9]]], sigma=[0.5, 0.4])
    return {
        "noises": jf.smooth_noises(discrete, record),
        "forward": jf.forward_filter(discrete, record),
        "diagnostics": jf.diagnose(discrete, record, lags=2),
        "factor": factor(),
    }


def everything():
    parts, table, pair = jf.models, logger(), jf.Record(PAIR)
    filled = jf.fill(table, kind={"meter": "total", "heat": "sample", "pipe": "sample"})
    identified = jf.identify(plant_record(), order=1)
    start = jf.DiscreteModel.from_covariances(0.5, 1.0, 1.0, 1.0)
    keys = pd.MultiIndex.from_product([["north", "south"], range(12)], names=["site", "step"])
    return {
        **samples.everything(),
        **results(),
        "filler": filled.filler,
        "filled": filled,
        "standardised": filled.filler.standardise(table),
        "identified": identified,
        "response": identified.frequency_response([0.05, 0.2]),
        "em": jf.em(start, jf.Record(VALUES), max_steps=3),
        "var": parts.VAR(1),
        "var_start": parts.VAR(1).start(pair),
        "dynamic_factor": parts.DynamicFactor(1),
        "factor_start": parts.DynamicFactor(1).start(pair),
        "regression": parts.Regression(coefficients=[2.0])
        + parts.Level(sigma=0.5)
        + parts.Noise(sigma=0.3),
        "panel": jf.Record.from_pandas(pd.Series(PAIR.T.ravel(), keys)),
        "ragged": jf.stack_records([jf.Record(VALUES), jf.Record(VALUES[:7])]),
    }


def answers(stored):
    """Numbers that use every stored object. None of them runs a search."""
    filled, identified, discrete = stored["filled"], stored["identified"], stored["discrete"]
    again, pair = stored["filler"].fill(logger()), jf.Record(PAIR)
    driven = jf.Record(VALUES, HOURS, kind="sample", inputs=np.sin(HOURS)[:, None])
    found = {
        "noises": stored["noises"].state_noise_cov,
        "factor": jf.log_likelihood(stored["factor"], pair),
        "filler": [again.filled, again.low, again.high],
        "scores": stored["filler"].scores,
        "filled": [filled.filled, filled.low, filled.high, filled.observed, filled.suspect],
        "standardised": jf.log_likelihood(stored["filler"].model, stored["standardised"].record),
        "identified": jf.log_likelihood(identified.model, identified.record),
        "fit_percent": identified.fit_percent,
        "evidence": identified.evidence.bic,
        "gain": np.abs(identified.frequency_response([0.05, 0.2]).value),
        "gain_std": identified.frequency_response([0.05, 0.2]).log_gain_std,
        "response": stored["response"].phase_std,
        "em": jf.log_likelihood(stored["em"].model, jf.Record(VALUES)),
        "history": stored["em"].history,
        "fit_table": stored["fit"].to_pandas().select_dtypes("number"),
        "var": jf.log_likelihood(stored["var"](stored["var_start"]), pair),
        "dynamic_factor": stored["dynamic_factor"](stored["factor_start"]).C,
        "regression": jf.log_likelihood(stored["regression"](), driven),
        "panel": jf.smooth(discrete, stored["panel"]).to_pandas(),
        "ragged": jf.log_likelihood(discrete, stored["ragged"]),
    }
    lists = {name: np.asarray(value, float).tolist() for name, value in found.items()}
    return samples.answers(stored) | lists


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    FILES.mkdir()
    stored = everything()
    (FILES / "objects.pickle").write_bytes(pickle.dumps(stored))
    stored["state"].save(FILES / "state.npz")
    for name in LEAF_FILES:
        eqx.tree_serialise_leaves(FILES / f"{name}.eqx", stored[name])
    (FILES / "answers.json").write_text(json.dumps(answers(stored)) + "\n")
    surface = {"commit": "d56c1b6"} | samples.surface()
    (FILES / "surface.json").write_text(json.dumps(surface) + "\n")
    table, model, out = (str(FILES / name) for name in ("logger.csv", "model.json", "filled.csv"))
    logger().to_csv(table)
    assert main(["fit", table, *FLAGS, "-o", model]) == 0
    assert main(["smooth", table, *FLAGS, "--model", model, "-o", out]) == 0
