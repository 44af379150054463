"""The families' densities and draws, and what they refuse."""

import equinox as eqx
import jax
import numpy as np
import pytest
from exact_grid import DENSITIES, family

import jaxfuse as jf
from jaxfuse.families import Binomial, Censored, Gamma, Gaussian, Poisson, StudentT

CASES = {
    "Poisson": ({"exposure": 2.5}, [0, 1, 19, 4000]),
    "Binomial": ({"trials": 30.0}, [0, 1, 22, 30]),
    "NegativeBinomial": ({"size": 0.3}, [0, 1, 19, 4000]),
    "Gamma": ({"shape": 25.0}, [1e-3, 1, 19, 4000]),
    "StudentT": ({"df": 5.0, "scale": 0.4}, [-3, 0, 1, 4000]),
    "Censored": ({"scale": 0.7, "low": 0.0, "high": 2.0}, [-3, 0, 1, 4000]),
}
LEVEL = jf.DiscreteModel.from_covariances(0.9, 0.1, 1.0, 0.0)
PAIR = jf.DiscreteModel.from_covariances(0.9, 0.1, [[1.0], [1.0]], np.zeros((2, 2)))


@pytest.mark.parametrize("name", CASES)
def test_a_density_is_scipys(name):
    arguments, y = CASES[name]
    y, signal = np.meshgrid(np.array(y, float), [-6.0, 0.1, 3.0, 8.0])
    found = eqx.filter_jit(family(name, **arguments).log_density)(y, signal)
    np.testing.assert_allclose(found, DENSITIES[name](y, signal, **arguments), 1e-9, 1e-10)


@pytest.mark.slow
@pytest.mark.parametrize("name", CASES)
def test_draws_have_the_moments_that_a_filter_expects(name):
    one = family(name, **CASES[name][0])
    mean, variance = np.array([0.5, 8.0]), np.array([0.1, 0.01])
    signal = np.random.default_rng(0).normal(mean, variance**0.5, (100_000, 2))
    draws = np.asarray(eqx.filter_jit(one.sample)(jax.random.key(0), signal))
    expected, spread = eqx.filter_jit(one._reading_moments)(mean, variance)
    assert (abs(draws.mean(0) - expected) <= 4 * np.sqrt(np.asarray(spread) / 1e5) + 1e-9).all()
    np.testing.assert_allclose(draws.var(0), spread, 0.06, 1e-9)


def smooth(family, values, linear=LEVEL, **more):
    return jf.smooth(jf.GeneralisedModel(linear, family), jf.Record(values, **more))


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: smooth(Poisson(), [1, -2]), r"values\[1, 0\] is a negative count"),
        (lambda: smooth(Poisson(), [[[1], [2.5]]]), r"values\[0, 1, 0\] .* no whole number"),
        (lambda: smooth(Poisson([1, 0]), [1, 0]), r"values\[1, 0\] has an exposure of zero"),
        (lambda: smooth(Poisson([1, np.nan]), [1, 0]), r"values\[1, 0\] .* exposure is NaN"),
        (lambda: smooth(Poisson([1, 2, 3]), [1, 0]), r"Poisson.exposure has shape \(3,\)"),
        (lambda: smooth(Poisson(), [1, 0], error=0.1), r"values\[0, 0\] has an error"),
        (lambda: smooth(Binomial([3, 4]), [3, 5]), r"values\[1, 0\] has more successes"),
        (lambda: smooth([Poisson(), Gamma(2)], [[0, 0]], PAIR), r"values\[0, 1\] is not positive"),
        (lambda: smooth(Censored(1, 2, 1), [0.0]), "low below its high"),
        (lambda: smooth([Poisson()], [[0, 0]], PAIR), "lists 1 families, but the model has 2"),
        (lambda: smooth(Poisson, [0]), "family must be a family"),
        (lambda: smooth(StudentT(jf.Positive(4.0)), [0]), "still to be fitted"),
        (lambda: StudentT(scale=[1, -1]), r"scale\[1\] must be finite and positive"),
        (lambda: Binomial(2.5), "whole number"),
        (lambda: jf.GeneralisedModel(LEVEL, Poisson(), "exact"), "approximation must be one of"),
        (
            lambda: smooth(Poisson(), [1], jf.DiscreteModel.from_covariances(0.9, 1.0, 1.0, 1.0)),
            r"channel\[0\] has a family, which is all its noise",
        ),
        (
            lambda: smooth(
                [Gaussian(), Poisson()],
                [[0, 1], [2, 3]],
                jf.ContinuousModel.from_covariances(-1.0, 1.0, [[1], [1]], np.diag([1, 0])),
                times=[0, 1],
                kind="total",
            ),
            r"channel\[1\] has a family, so its kind must be 'sample'",
        ),
    ],
)
def test_bad_input_is_named(call, words):
    with pytest.raises(ValueError, match=words):
        call()


@pytest.mark.parametrize(
    "function",
    [
        jf.backward_filter,
        jf.smooth_noises,
        jf.em,
        lambda model, _: jf.balance(model),
        lambda model, _: jf.reverse(model),
        lambda model, record: jf.smooth(model, record, method="balanced"),
        jf.HeldOut([False, True, False]),
    ],
)
def test_what_needs_a_linear_gaussian_model_says_so(function):
    with pytest.raises(ValueError, match="only linear Gaussian models"):
        function(jf.GeneralisedModel(LEVEL, Poisson()), jf.Record([1, 2, 3]))
