"""The parts of the filler's model, and its file."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import signal

import jaxfuse as jf
from jaxfuse._learn.model.blocks import Process
from jaxfuse._learn.model.circulant import Holes, mean_and_draw
from jaxfuse._learn.model.profile import DAY, WEEK, fit_rhythm, fit_waves
from jaxfuse._learn.model.whittle import Mixture


def hours(count, **options):
    return pd.date_range("2024-03-04", periods=count, freq="h", **options)


def wander(count, seed=0, memory=0.9):
    return signal.lfilter([1], [1, -memory], np.random.default_rng(seed).normal(size=count))


def rms(x):
    return np.sqrt(np.mean(np.square(np.asarray(x))))


@pytest.fixture(scope="module")
def short():
    table = pd.Series(wander(40), hours(40), name="level")
    table.iloc[[7, 20, 21, 22]] = np.nan
    return table, jf.learn(table)


def conditioned(covariance, H, readings):
    gain = np.linalg.solve(H @ covariance @ H.T, H @ covariance).T
    return gain @ readings, covariance - gain @ H @ covariance


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ('"version": 3', '"version": 1', "version 1"),
        ('"step": 3600.0', '"step": NaN', "finite"),
        ('"step": 3600.0', '"step": "__import__"', "cannot be"),
        ('"timed"', '"timid"', "with the keys"),
        ('"zone": null', '"zone": "Mars/Olympus"', "unknown"),
        ('"places": [0]', '"places": [1]', "one cluster"),
        ('"loadings": [', '"loadings": [1, ', "one number for each"),
        ('"timescale": ', '"timescale": -', "above zero"),
        ('"kind": "sample"', '"kind": "meter"', "cannot be"),
    ],
)
def test_a_damaged_file_is_refused(short, tmp_path, old, new, message):
    short[1].save(path := tmp_path / "f.json")
    path.write_text(path.read_text().replace(old, new))
    with pytest.raises(ValueError, match=f"f.json: .*{message}"):
        jf.Filler.load(path)


@pytest.mark.parametrize("summed", [False, True])
@pytest.mark.parametrize(
    "block", [Process("decay", 1.5), Process("smooth", 6.0), Process("cycle", 9.0, 5.0)]
)
def test_a_spectrum_is_the_sum_of_its_aliases(block, summed):
    w, A = np.linspace(0.01, np.pi, 7), block.A
    aliases = w[:, None] + 2 * np.pi * np.arange(-2000, 2001)
    response = np.linalg.inv(1j * aliases[..., None, None] * np.eye(len(A)) - A)[..., 0, :]
    density = np.einsum("wai,ij,waj->wa", response, -(A + A.T), response.conj()).real
    wanted = (density * (np.sinc(aliases / 2 / np.pi) ** 2 if summed else 1)).sum(1)
    np.testing.assert_allclose(block.spectrum(w, summed), wanted, 1e-3)


def test_conditioning_on_a_circle_keeps_sums_and_agrees_with_the_dense_answer():
    mixture = Mixture([Process("decay", 6.0), Process("cycle", 20.0, 8.0)], [False] * 2, 48)
    mixture.roots[:, 1, 0] = 0.6, -0.4
    spectrum, start = mixture.spectrum(), 5 * np.random.default_rng(0).normal(size=(48, 2))
    unknown, span, weights = np.zeros((48, 2), bool), np.full((48, 2), -1), 1 + np.abs(start) / 9
    unknown[5:12, 0] = unknown[8:20, 1] = unknown[30, 0] = True
    span[8:20, 1] = 0
    lags = np.fft.irfft(spectrum, axis=0)[(np.arange(48)[:, None] - np.arange(48)) % 48]
    H = np.vstack([np.eye(96)[~unknown.ravel()], (weights * (span == 0)).ravel()])
    wanted = conditioned(lags.transpose(0, 2, 1, 3).reshape(96, 96), H, H @ start.ravel())[0]
    mean, draw = mean_and_draw(Holes(unknown, span), spectrum, np.stack([start] * 2), weights, 0)
    np.testing.assert_allclose(mean.ravel(), wanted, atol=0.1)
    np.testing.assert_allclose(H @ draw.ravel(), H @ start.ravel())
    assert 0.3 < rms((draw - mean)[unknown]) < 2


def test_shapes_are_found_where_there_are_some_and_not_in_noise():
    clock, noise = np.arange(24 * 70) * 3600.0, wander(24 * 70, memory=0.5)
    shape = 3 * np.sin(2 * np.pi * clock / DAY) * np.where(clock % WEEK < 5 * DAY, 1, 0.2)
    waves = fit_waves(shape + noise, clock, 3600, [DAY, WEEK], 1.0)[1]
    assert rms(sum(wave.at(clock) for wave in waves) - shape) < 0.25
    waves = fit_waves(noise, clock, 3600, [DAY, WEEK], 1.0)[1]
    assert rms(sum(wave.at(clock) for wave in waves)) < 0.08


def test_a_scale_follows_the_clock_only_if_that_recurs():
    clock, noise = np.arange(24 * 30) * 3600.0, np.random.default_rng(0).normal(size=24 * 30)
    mornings = clock % DAY < DAY / 3
    daily = fit_rhythm(noise * np.where(mornings, 5, 1), clock, 3600, DAY)
    assert daily.knots.max() > 2 * daily.knots.min()
    one_storm = fit_rhythm(noise * np.where(mornings & (clock < DAY), 120, 1), clock, 3600, DAY)
    assert one_storm.knots.max() < 1.05 * one_storm.knots.min()


def test_a_file_of_version_2_is_saved_again_as_version_3_and_fills_alike(tmp_path):
    files = Path(__file__).parents[1] / "release" / "files_d56c1b6"
    table = pd.read_csv(files / "logger.csv", index_col=0, parse_dates=True)
    old = jf.Filler.load(files / "model.json")
    old.save(path := tmp_path / "f.json")
    assert '"version": 3' in path.read_text()
    again, wanted = jf.Filler.load(path).fill(table), pd.read_csv(files / "filled.csv")
    assert again.high.equals(old.fill(table).high)
    np.testing.assert_allclose(again.high, wanted[[f"{name}_high" for name in table]], 1e-7)
