"""A real meter: the smoothed flow accounts for the water that passed during an outage."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import jaxfuse as jf

FILE = Path(__file__).parents[3] / "shared" / "data" / "water_meter.csv"


@pytest.mark.slow
@pytest.mark.skipif(not FILE.exists(), reason="the meter's record is not part of the project")
def test_the_flow_through_the_outage_adds_up_to_the_rise_of_the_meter():
    table = pd.read_csv(FILE)
    stamps = pd.to_datetime(table["Date"] + " " + table["Time"], format="%d/%m/%Y %H:%M:%S")
    volume = table["GLOBAL.Volume1"].set_axis(stamps)
    row = volume.index.get_loc("2019-12-03 00:17:52")
    start, end = volume.index[[row - 1, row]]
    assert round((end - start) / pd.Timedelta(hours=1), 1) == 48.4
    assert volume[end] - volume[start] == 6633

    # The flow in m³/h is a level plus an Ornstein-Uhlenbeck process. The meter rounds to 1 m³.
    A, Q, prior = np.diag([0, -1 / 12]), np.diag([1.0, 400.0]), jf.Prior(diffuse=[True, False])
    model = jf.ContinuousModel.from_covariances(A, Q, [[1, 1]], 0.0, prior=prior)
    record = jf.Record.from_pandas(volume, kind="total", time_unit="h", error=12**-0.5)
    estimate = jf.smooth(model, record, at=pd.date_range(start, end, periods=2001))
    integral = np.trapezoid(np.sum(estimate.mean, -1), estimate.times)
    print(f"{integral:.4f} m³")
    assert integral == pytest.approx(6633, rel=1e-3)
