"""pyright accepts what users write, and catches their slips."""

import json
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
PYRIGHT = shutil.which("pyright", path=Path(sys.executable).parent) or shutil.which("pyright")

SCRIPT = """
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

import jaxfuse as jf

model = jf.ContinuousModel([[0, 1], [-0.3, -0.7]], np.eye(2), jnp.ones((1, 2)), [[0, 1.0]])
walk = jf.DiscreteModel.from_covariances(1.0, 0.1, 1.0, 2, prior="diffuse")
kinds = ["total", "sample"]
record = jf.Record([0, 0.4, None, np.nan], np.arange(4), kind="total", error=0.1)
jf.Record(jnp.ones((3, 2)), range(3), kind=kinds, observed=[[True, False]])
frame = pd.DataFrame({"flow": [1.0, 2.0], "sd": 0.1}, pd.date_range("2024-01-01", periods=2))
jf.Record(frame["flow"], inputs=frame)
dated = jf.Record.from_pandas(frame, kind={"flow": "sample"}, time_unit="h", error="sd")

estimate = jf.smooth(model, record, method="balanced", at=[0.5, 1])
total: float = float(estimate.mean[0, 0] + estimate.std.sum() + jf.log_likelihood(model, record))
filled = jf.impute(model, dated, at=pd.date_range("2024-01-01", periods=9, freq="h"))
filled.to_pandas().to_csv("filled.csv")
jf.plot.estimate(filled, dated, level=0.9)
jf.plot.band(frame.index, frame["flow"], gaps=jf.plot.find_gaps([0, 1], [True, True])).grid()
states, made = jf.simulate(walk, 10, jax.random.key(0))
jf.fuse(jf.forward_filter(walk, made), jf.backward_filter(walk, made))
jf.balance(model).to_balanced([1.0, 2.0])
print(jf.diagnose(walk, jf.stack_records([made, made])).summary())
"""
SLIPS = [
    'jf.smooth(model, record, method="ballanced")',
    'jf.Record([1.0], [0.0], kind="totals")',
    'jf.Record([1.0], inputs=[1.0], hold="lineer")',
    "jf.smooth(record, model)",
    "jf.impute(model, [1.0, 2.0])",
    "estimate.means",
]


@pytest.mark.slow
@pytest.mark.skipif(PYRIGHT is None, reason="pyright is not installed")
def test_a_script_passes_and_each_slip_fails(tmp_path):
    (tmp_path / "right.py").write_text(SCRIPT)
    (tmp_path / "wrong.py").write_text(SCRIPT + "\n".join(SLIPS))
    (tmp_path / "pyrightconfig.json").write_text(json.dumps({"extraPaths": [str(ROOT)]}))
    command = [PYRIGHT, "--outputjson", "--pythonpath", sys.executable]
    result = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, timeout=500)
    errors = [
        x for x in json.loads(result.stdout)["generalDiagnostics"] if x["severity"] == "error"
    ]
    right, wrong = (
        [(x["range"]["start"]["line"], x["message"]) for x in errors if x["file"].endswith(name)]
        for name in ("right.py", "wrong.py")
    )
    assert not right
    lines = (SCRIPT + "\n".join(SLIPS)).splitlines()
    assert {lines[number] for number, _ in wrong} == set(SLIPS)
