"""BFGS on a function with a known minimum, and the optax optimisers that `fit` follows."""

import numpy as np
import optax
import pytest
from scipy import optimize

import jaxfuse as jf
from jaxfuse._fit.search.backend import HOST
from jaxfuse._fit.search.bfgs import BFGS, Limits
from jaxfuse._fit.search.state import Point

VALUES = np.random.default_rng(0).normal(size=30)


def test_bfgs_steps_back_from_where_there_is_no_loss():
    def rosenbrock(x):
        value = optimize.rosen(x) if np.abs(x).max() < 1.5 else np.nan
        return Point(x, np.asarray(value), optimize.rosen_der(x))

    bfgs, point = BFGS(HOST, np.zeros(2, bool)), rosenbrock(np.array([-1.2, 1.0]))
    for _ in range(5):
        run = bfgs.begin(point, np.eye(2) / 10)
        while not run.over:
            run = bfgs.advance(run, rosenbrock(bfgs.trial(run)), Limits(0.0, 1e-18, 100))
        point = run.point
    np.testing.assert_allclose(point.free, 1, atol=1e-6)


def fit_noise(optimiser):
    def white(p):
        return jf.DiscreteModel.from_covariances(0.0, 0.0, 1.0, p["r"])

    start, record = {"r": jf.Positive(2.0)}, jf.Record(VALUES)
    return jf.fit(white, start, record, optimiser=optimiser, max_steps=300, stderr=False)


@pytest.mark.parametrize(
    "optimiser",
    [
        optax.contrib.sophia(0.02, weight_decay=0.0),
        optax.contrib.sam(optax.sgd(0.01), optax.sgd(0.01), opaque_mode=True),
    ],
    ids=["wants obj_fn", "refuses value"],
)
def test_an_optimiser_gets_the_arguments_that_it_takes(optimiser):
    assert float(fit_noise(optimiser).params["r"]) == pytest.approx(np.mean(VALUES**2), rel=0.02)


def with_update(update):
    return optax.GradientTransformationExtraArgs(lambda _: (), update)


@pytest.mark.parametrize(
    "optimiser",
    [
        with_update(lambda gradient, state, params, *, batch, **_: (gradient, state)),
        with_update(lambda gradient, state, params: (gradient if gradient["r"] else 0, state)),
        with_update(lambda gradient, state, params: ({"r": np.zeros(3)}, state)),
        optax.partition({"a": optax.sgd(0.1)}, {"r": "b"}),
    ],
    ids=["wants a batch", "cannot be traced", "wrong shape", "cannot start"],
)
def test_an_optimiser_that_cannot_be_used_is_named(optimiser):
    with pytest.raises(ValueError, match="optimiser cannot be used here"):
        fit_noise(optimiser)
