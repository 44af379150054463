"""What users may have stored, and the answers that it must go on giving.

`files/` was written by running this script on the release that `files/surface.json` names:

    python tests/release/samples.py COMMIT

Never write those files again. A later release adds a folder of its own.
"""

import argparse
import inspect
import json
import pickle
import sys
from pathlib import Path

import equinox as eqx
import jax
import numpy as np
import pandas as pd

import jaxfuse as jf
from jaxfuse._cli import make_parser

FILES = Path(__file__).with_name("files")
FLAGS = ["--total", "meter", "--sample", "heat"]
LEAF_FILES = ("continuous", "discrete", "estimate", "imputed", "fit")
VALUES = np.array([0, 0.4, 1.1, np.nan, np.nan, 6.0, 6.3, 6.4, 7.9, 8.1, 8.0, 9.5])
HOURS = np.array([0, 0.5, 1, 2, 3, 4.5, 5, 6, 7, 7.5, 9, 10])


def models():
    A, B = [[0, 1], [-0.3, -0.7]], [[0, 0], [1, 0]]
    prior = jf.Prior([1.0, 0.0], np.diag([0.0, 2.0]), [True, False])
    return {
        "continuous": jf.ContinuousModel(A, B, [[1, 0]], [[0, 1]], output_offset=[0.5]),
        "discrete": jf.DiscreteModel.from_covariances(
            [[1, 1], [0, 0.5]], np.diag([0.1, 0.2]), [[1, 0]], 0.3, prior=prior
        ),
    }


def labelled(rows=slice(None)):
    index = pd.Timestamp("2024-05-01", tz="UTC") + pd.to_timedelta(HOURS, "h")
    meter = pd.Series(VALUES, index, name="meter").iloc[rows]
    return jf.Record.from_pandas(meter, kind="total", time_unit="h", origin=index[0])


def results():
    """Results whose leaves may have been stored."""
    model, record = models()["continuous"], labelled()
    return {"estimate": jf.smooth(model, record), "imputed": jf.impute(model, record)}


def everything():
    continuous, discrete = models().values()
    monthly = pd.Series(VALUES, pd.period_range("2020-01", periods=12, freq="M"))
    structure, samples = jf.models.Level() + jf.models.Noise(), jf.Record(VALUES)
    forward, backward = jf.forward_filter(discrete, samples), jf.backward_filter(discrete, samples)
    parts = jf.models
    return {
        **models(),
        **results(),
        "record": labelled(),
        "monthly": jf.Record.from_pandas(monthly),
        "numbered": jf.Record.from_pandas(pd.Series(VALUES)),
        "forward": forward,
        "backward": backward,
        "fused": jf.fuse(forward, backward),
        "state": jf.forward_filter(continuous, labelled(slice(6))).state,
        "fit": structure.fit(jf.Record(VALUES, HOURS, kind="sample")),
        "diagnostics": jf.diagnose(discrete, samples, lags=2),
        "balanced": jf.balance(continuous),
        "allpass": jf.allpass(continuous),
        "reversed": jf.reverse(continuous),
        "held_out": jf.HeldOut(np.arange(12) == 6),
        "structure": parts.Trend(sigma=jf.Between(0.5, 0, 1), level_sigma=jf.Positive(0.1))
        + parts.Seasonal(5.0, 2, sigma=0.1)
        + parts.Matern32(std=1.0, timescale=2.0)
        + parts.CARMA(2, 1, ar=[1.0, 0.5], ma=[0.2], sigma=0.3)
        + parts.Noise(sigma=0.2),
        "arma_start": parts.ARMA(1, 1).start(samples),
    }


def answers(stored):
    """Numbers that use every stored object."""
    continuous, record, samples = stored["continuous"], stored["record"], jf.Record(VALUES)
    timed = jf.Record(VALUES, HOURS, kind="sample")
    rest = jf.forward_filter(continuous, labelled(slice(6, None)), start=stored["state"])
    found = {
        "smooth": jf.smooth(continuous, record).to_pandas(),
        "discrete": jf.smooth(stored["discrete"], stored["monthly"]).to_pandas(),
        "numbered": jf.log_likelihood(stored["discrete"], stored["numbered"]),
        "estimate": stored["estimate"].to_pandas(),
        "imputed": stored["imputed"].to_pandas(),
        "fuse": jf.fuse(stored["forward"], stored["backward"]).cov,
        "fused": stored["fused"].forward_weight,
        "state": rest.mean,
        "fit": jf.log_likelihood(stored["fit"].model, timed),
        "stderr": jax.tree.leaves(stored["fit"].stderr),
        "diagnostics": stored["diagnostics"].ljung_box.p_value,
        "balanced": stored["balanced"].from_balanced([1.0, 2.0]),
        "allpass": np.asarray(stored["allpass"].transfer(1j)).imag,
        "reversed": stored["reversed"].mirrored().A,
        "held_out": stored["held_out"](stored["discrete"], samples),
        "structure": stored["structure"]().Q,
        "arma_start": jf.models.ARMA(1, 1)(stored["arma_start"]).Q,
    }
    return {name: np.asarray(value, float).tolist() for name, value in found.items()}


def parameters(function):
    found = inspect.signature(function).parameters.values()
    return [[p.name, p.kind.name, None if p.default is p.empty else repr(p.default)] for p in found]


def surface():
    """Each public name with its parameters, or None if it takes none, and each command's flags."""
    names = {}
    for prefix, module in (("", jf), ("models.", jf.models), ("plot.", jf.plot)):
        for name in getattr(module, "__all__", None) or dir(module):
            thing = getattr(module, name)
            if name.startswith("_") or not callable(thing):
                continue
            names[prefix + name] = parameters(thing.__init__ if inspect.isclass(thing) else thing)
            if inspect.isclass(thing):
                for member in {*dir(thing), *getattr(thing, "__dataclass_fields__", ())}:
                    value = getattr(thing, member, None)
                    if not member.startswith("_"):
                        takes = parameters(value) if callable(value) else None
                        names[f"{prefix}{name}.{member}"] = takes
    (commands,) = (a for a in make_parser()._actions if isinstance(a, argparse._SubParsersAction))
    flags = {name: sorted(p._option_string_actions) for name, p in commands.choices.items()}
    return {"names": dict(sorted(names.items())), "flags": flags}


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    stored = everything()
    (FILES / "objects.pickle").write_bytes(pickle.dumps(stored))
    stored["state"].save(FILES / "state.npz")
    for name in LEAF_FILES:
        eqx.tree_serialise_leaves(FILES / f"{name}.eqx", stored[name])
    (FILES / "answers.json").write_text(json.dumps(answers(stored)) + "\n")
    (FILES / "surface.json").write_text(json.dumps({"commit": sys.argv[1]} | surface()) + "\n")
