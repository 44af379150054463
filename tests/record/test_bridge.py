"""Inputs with gaps."""

import jax
import numpy as np
import pandas as pd
import pytest

import jaxfuse as jf

TIMES = np.array([0, 1, 2, 5, 6, 9.0])
INPUTS = np.array([[np.nan, 2, np.nan, np.nan, 12, np.nan], [1, np.nan, 5, 6, np.nan, 2]]).T
FRAME = pd.DataFrame(INPUTS, TIMES, ["rain", "sun"]).assign(y=1.0)
BRIDGED = {
    "linear": FRAME.interpolate("index", limit_direction="both"),
    "previous": FRAME.ffill().bfill(),
    0: FRAME.fillna(0),
}


@pytest.mark.parametrize("bridge", BRIDGED)
def test_gaps_are_closed_as_pandas_closes_them(bridge):
    def inputs_of(u):
        return jf.Record(np.ones(6), TIMES, kind="sample", inputs=u, bridge=bridge).inputs

    record = jf.Record.from_pandas(FRAME, kind="sample", inputs=["rain", "sun"], bridge=bridge)
    for found in (inputs_of(INPUTS), jax.jit(inputs_of)(INPUTS), record.inputs):
        np.testing.assert_allclose(found, BRIDGED[bridge][["rain", "sun"]])
    assert record.labels.inputs == ("rain", "sun")


def test_each_path_is_bridged_by_its_own_times():
    times = np.array([[0, 1, 4], [0, 3, 4.0]])
    given = {"kind": "sample", "inputs": [0, np.nan, 8], "bridge": "linear"}
    assert jf.Record(np.ones((2, 3, 1)), times, **given).inputs[:, 1, 0].tolist() == [2, 6]


@pytest.mark.parametrize(
    ("inputs", "bridge", "message"),
    [
        ([1, np.nan], None, "bridge='linear'"),
        ([1, np.nan], "cubic", "bridge must be one of"),
        ([np.nan, np.nan], "linear", "finite values"),
        ([1, np.inf], "previous", "finite values"),
        (None, "linear", "no effect"),
    ],
)
def test_what_cannot_be_bridged_is_refused(inputs, bridge, message):
    with pytest.raises(ValueError, match=message):
        jf.Record([1.0, 2.0], inputs=inputs, bridge=bridge)
