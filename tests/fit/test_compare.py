"""The table of `compare`, against closed forms."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import jaxfuse as jf
from jaxfuse import models

RNG = np.random.default_rng(0)
VALUES = 50 + RNG.normal(size=60).cumsum() + RNG.normal(size=60)
WALK, NOISE = models.Level(sigma=1.0), models.Constant() + models.Noise()


def test_the_table_does_not_depend_on_the_units():
    candidates = {
        "level": models.Level() + models.Noise(),
        "seasonal": models.Level() + models.Seasonal(12.0, 3, sigma=0.0) + models.Noise(),
        "ar": models.ARMA(1) + models.Constant(),
    }
    values = np.where(np.arange(60) % 7 == 1, np.nan, VALUES)
    kilograms, grams = (jf.compare(candidates, jf.Record(values * unit)) for unit in (1, 1000))
    pd.testing.assert_series_equal(kilograms["delta_aic"], grams["delta_aic"], atol=1e-5)
    pd.testing.assert_series_equal(1000 * kilograms["rmse"], grams["rmse"], rtol=1e-5)
    assert kilograms.index[-1] == "seasonal" and (kilograms["readings"] == 51 - 7).all()


def test_each_model_is_scored_on_the_same_readings():
    record = jf.Record(VALUES)
    noise = NOISE.fit(record)
    table = jf.compare({"noise": noise, "walk": WALK(record=record)}, record, steps=2)
    wanted = [stats.norm.logpdf(np.diff(VALUES)), stats.norm(VALUES.mean(), VALUES.std()).logpdf]
    wanted = np.array([wanted[0].sum(), wanted[1](VALUES[1:]).sum()])
    assert list(table.index) == ["walk", "noise"]
    np.testing.assert_allclose(table["log_likelihood"], wanted, rtol=1e-7)
    np.testing.assert_allclose(table["bic"], np.log(59) * np.array([0, 2]) - 2 * wanted, rtol=1e-7)
    errors = [VALUES[start : start + 2] - VALUES[start - 1] for start in range(30, 59)]
    np.testing.assert_allclose(table.loc["walk", "rmse"], np.sqrt(np.mean(np.square(errors))))
    np.testing.assert_allclose(jf.compare({"noise": noise}, record)["aic"], noise.aic)


def test_totals_of_many_paths():
    rises = RNG.normal(size=(3, 20, 1))
    record = jf.Record(1e3 + rises.cumsum(1), np.arange(20), kind="total")
    steady = (models.Level(sigma=0.0) + models.Noise(sigma=1.0))()
    table = jf.compare({"noise": models.Noise(sigma=1.0)(), "steady": steady}, record)
    wanted = stats.norm.logpdf(rises[:, 2:]).sum(), np.sqrt(np.mean(rises[:, 11:] ** 2))
    np.testing.assert_allclose(table.loc["noise", ["log_likelihood", "rmse"]].tolist(), wanted)


def test_a_new_meter_does_not_end_the_rolling_forecasts():
    rows = np.arange(20)
    record = jf.Record(rows % 18, rows, kind="total", reset=rows == 18)
    table = jf.compare({"noise": models.Noise(sigma=1.0)()}, record, steps=2, origins=2)
    np.testing.assert_allclose(table["rmse"], np.sqrt((1 + 4 + 1) / 3))


def test_a_path_that_was_not_fitted_counts_for_no_model():
    values = np.stack([VALUES, np.full(60, np.nan)])[..., None]
    table = jf.compare({"each": NOISE.fit(jf.Record(values), per_path=True)}, jf.Record(values))
    pd.testing.assert_frame_equal(table, jf.compare({"each": NOISE}, jf.Record(VALUES)))


@pytest.mark.parametrize(
    ("candidates", "words"),
    [([NOISE], "dict by name"), ({"odd": 3}, "odd: model must be"), ({"a": WALK()}, "a: times")],
)
def test_bad_input(candidates, words):
    with pytest.raises(ValueError, match=words):
        jf.compare(candidates, jf.Record(VALUES))
