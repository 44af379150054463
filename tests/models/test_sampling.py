"""Parts of both kinds of time, added up on evenly spaced records."""

import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm

import jaxfuse as jf
from jaxfuse import models

RNG = np.random.default_rng(0)
VALUES = np.where(RNG.random(60) < 0.15, np.nan, 0.3 * RNG.normal(size=60).cumsum())
VALUES += RNG.normal(size=60)


@pytest.mark.parametrize(
    "part",
    [
        models.Level(sigma=0.4),
        models.Trend(sigma=0.2, level_sigma=0.3),
        models.Seasonal(3.3, 2, sigma=0.1),
        models.Matern32(std=1.5, timescale=2.0),
        models.Oscillator(std=1.0, period=3.0, damping=0.2),
    ],
    ids=lambda part: part.name,
)
def test_a_sampled_part_is_the_same_process(part):
    record = jf.Record(VALUES, 7 + np.arange(60) / 4, kind="sample")
    sampled = (part + models.ARMA(0, sigma=0.7))(record=record)
    continuous = (part + models.Noise(sigma=0.7))()
    assert isinstance(sampled, jf.DiscreteModel)
    found, wanted = jf.impute(sampled, record), jf.impute(continuous, record)
    gaps = np.isnan(VALUES)
    np.testing.assert_allclose(found.mean[gaps], wanted.mean[gaps], rtol=1e-8)
    np.testing.assert_allclose(found.std[gaps] ** 2, wanted.std[gaps] ** 2 + 0.49, rtol=1e-8)


@pytest.mark.parametrize("freq", ["MS", "QE", "B"])
def test_a_level_fits_a_series_on_its_own_calendar(freq):
    series = pd.Series(VALUES, pd.date_range("2020-01-01", periods=60, freq=freq))
    structure, record = models.Level() + models.Noise(), jf.Record.from_pandas(series)
    result = structure.fit(record)
    peer = sm.tsa.UnobservedComponents(series, "llevel", use_exact_diffuse=True).fit(disp=0)
    assert result.converged and -1e-6 < result.log_likelihood - peer.llf < 1e-2
    assert jf.impute(result.model, record).to_pandas().index.equals(series.index)
    again = structure(pickle.loads(pickle.dumps(result.params)))
    np.testing.assert_allclose(jf.log_likelihood(again, record), result.log_likelihood)


def test_parameters_are_in_the_records_unit_of_time():
    structure = models.Level() + models.ARMA(1)
    by_row = structure.fit(jf.Record(VALUES))
    record = jf.Record(VALUES, np.arange(60) / 4, kind="sample")
    timed = structure.fit(record, starts=[{"level": {"sigma": 1.0}, "arma": by_row.params["arma"]}])
    sigmas = [result.params["level"]["sigma"] for result in (by_row, timed)]
    np.testing.assert_allclose(sigmas[1], 2 * sigmas[0], rtol=1e-4)
    np.testing.assert_allclose(structure(timed.params).Q, by_row.model.Q, rtol=1e-4)
    assert set(structure.components(timed.params, jf.smooth(timed.model, record))) == {
        "level",
        "arma",
    }
