"""A fit says when the first readings contradict the prior. Any other warning fails a test."""

import jax.numpy as jnp
import numpy as np
import pytest

import jaxfuse as jf
from jaxfuse import models

INIT = {"R": jf.Positive(5.0), "C": jf.Positive(4.0), "q": jf.Positive(0.1), "r": jf.Positive(0.05)}


def house(rows, start):
    rng, times = np.random.default_rng(0), np.arange(rows) / 4
    u = np.c_[5 + 4 * np.sin(times * np.pi / 12), 6.0 * np.repeat(rng.random(rows // 12) > 0.5, 12)]
    a, x = np.exp(-0.25 / 20), [start]
    for outside, heat in u[:-1]:
        x.append(a * x[-1] + (1 - a) * (outside + 5 * heat) + 0.05 * rng.normal())
    return jf.Record(x + 0.05 * rng.normal(size=rows), times, kind="sample", inputs=u)


def build(p, prior="stationary"):
    rate = 1 / (p["R"] * p["C"])
    Bu = jnp.array([[rate, 1 / p["C"]]])
    return jf.ContinuousModel.from_covariances(
        -rate, p["q"] ** 2, 1, p["r"] ** 2, Bu=Bu, prior=prior
    )


@pytest.mark.parametrize("rows", [672, 96])  # The short one stretches its prior to fit the start.
def test_a_heated_house_does_not_start_at_zero(rows):
    with pytest.warns(UserWarning, match="contradict the prior.*inputs.*prior='diffuse'"):
        result = jf.fit(build, INIT, house(rows, 20.0))
    assert "contradict the prior" in result.summary() and "prior" in result.message


def test_the_remedy_works_and_a_start_at_rest_needs_none():
    mended = jf.fit(lambda p: build(p, "diffuse"), INIT, house(672, 20.0))
    for result in (mended, jf.fit(build, INIT, house(672, 0.0))):
        assert abs(result.params["R"] - 5) < 0.2 and "prior" not in result.summary()


def test_a_wrong_mean_of_a_hidden_state():
    """The first reading agrees with the prior, and only the later ones show the velocity."""

    def moving(R):
        start = jf.Prior([0.0, 0.0], 1e-4 * np.eye(2))
        return jf.DiscreteModel.from_covariances(
            [[0.9, 1], [0, 0.9]], 1e-4 * np.eye(2), [[1, 0]], R, prior=start
        )

    rows = np.arange(300)
    values = rows * 0.9 ** (rows - 1) + np.random.default_rng(0).normal(size=300)
    with pytest.warns(UserWarning, match="contradict the prior"):
        jf.fit(moving, jf.Positive(1.0), jf.Record(values))


def test_the_path_that_is_still_cooling_is_named():
    times = np.arange(200.0)
    values = 20 + 0.3 * np.random.default_rng(0).normal(size=(3, 200, 1))
    values[1, :, 0] += 70 * np.exp(-times / 20)
    structure = models.OrnsteinUhlenbeck() + models.Constant()
    with pytest.warns(UserWarning, match=r"of path \[1\] contradict"):
        structure.fit(jf.Record(values, times, kind="sample"), per_path=True)
