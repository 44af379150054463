"""EM against dynamax on complete data, and against dense conditioning with gaps."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from oracle import Oracle
from problems import build, design, model_of, record_of
from scipy import signal

import jaxfuse as jf


def plain(seed=0, **changes):
    problem = design("discrete", seed, prior="given", **changes)
    del problem["S"]
    return problem


def textbook_step(problems, hold=()):
    """Shumway and Stoffer's M-step for independent noises, from densely conditioned moments."""
    p, oracles, new = problems[0], [Oracle(problem) for problem in problems], {}
    equations = (
        (("A", "state_offset", "Bu"), "Q", lambda oracle: oracle.x[1:]),
        (("C", "output_offset", "Du"), "R", lambda oracle: oracle.sampled),
    )
    for names, noise, targets in equations:
        sums, count = 0, 0
        for oracle in oracles:
            for target, x, u in zip(targets(oracle), oracle.x, oracle.p["inputs"], strict=False):
                both = oracle.condition(np.r_[target, x, oracle.constant(np.r_[1, u])])
                sums, count = sums + both.cov + np.outer(both.mean, both.mean), count + 1
        gains, size = np.column_stack([p[name] for name in names]), len(p[noise])
        free = np.repeat([name not in hold for name in names], [2, 1, 1])
        zz, left = sums[size:, size:], sums[:size, size:] - gains @ sums[size:, size:]
        gains[:, free] += left[:, free] @ np.linalg.inv(zz[np.ix_(free, free)])
        residual = np.c_[np.eye(size), -gains]
        new |= dict(zip(names, (gains[:, :2], gains[:, 2], gains[:, 3:]), strict=True))
        new[noise] = p[noise] if noise in hold else residual @ sums @ residual.T / count
    return new


def check_step(fitted, expected):
    for name, value in expected.items():
        np.testing.assert_allclose(getattr(fitted.model, name), value, atol=1e-9, err_msg=name)


@pytest.mark.parametrize("hold", [(), ("A", "R"), ("C", "Bu", "output_offset", "Q")])
def test_a_step_with_gaps_is_the_textbook_one(hold):
    check_step(jf.em(*build(plain()), hold=hold, max_steps=1), textbook_step([plain()], hold))


def test_the_likelihood_rises_and_is_that_of_the_model():
    model, record = build(plain())
    fitted = jf.em(model, record, hold=["prior", "Q"], max_steps=15, tolerance=0)
    assert fitted.steps == 15 and not fitted.converged and (np.diff(fitted.history) > 0).all()
    final = plain() | {name: np.asarray(x) for name, x in fitted.model.coefficients.items()}
    assert fitted.log_likelihood == pytest.approx(Oracle(final).smooth().log_likelihood, abs=1e-8)
    np.testing.assert_array_equal(fitted.model.prior.cov, model.prior.cov)


def test_a_stationary_prior_is_written_out_and_a_diagonal_stays():
    problem = plain() | {"R": np.diag([0.5, 2.0])}
    del problem["mean"], problem["cov"], problem["Du"]
    fitted = jf.em(*build(problem), diagonal="R", max_steps=1)
    assert fitted.history[0] == pytest.approx(Oracle(problem).smooth().log_likelihood, abs=1e-9)
    full = textbook_step([problem | {"Du": np.zeros((2, 1))}], ["Du"])["R"]
    check_step(fitted, {"R": np.diag(np.diag(full))})
    assert fitted.model.Du is None


@pytest.mark.slow
def test_many_paths_with_their_own_gaps_errors_and_a_diffuse_start():
    first = plain(error=True) | {"diffuse": np.ones(2, bool)}
    second = first | {name: plain(1, error=True)[name] for name in ("values", "inputs", "error")}
    record = jf.stack_records([record_of(first), record_of(second)])
    check_step(jf.em(model_of(first), record, max_steps=1), textbook_step([first, second]))


@pytest.mark.slow
def test_correlated_noises_are_one_regression():
    problem = design("discrete", prior="given")
    oracle, sums = Oracle(problem, at=[10]), 0
    for k, u in enumerate(problem["inputs"]):
        parts = (oracle.x[k + 1], oracle.sampled[k], oracle.x[k], oracle.constant(np.r_[1, u]))
        both = oracle.condition(np.vstack(parts))
        sums = sums + both.cov + np.outer(both.mean, both.mean)
    gains = np.linalg.solve(sums[4:, 4:], sums[4:, :4]).T
    noise = (sums[:4, :4] - gains @ sums[4:, :4]) / 10
    expected = {"A": gains[:2, :2], "Du": gains[2:, 3:], "S": noise[:2, 2:], "R": noise[2:, 2:]}
    check_step(jf.em(*build(problem), max_steps=1), expected)

    held = jf.em(*build(problem), hold=["C", "Du"], max_steps=20, tolerance=0)
    assert (np.diff(held.history) > 0).all()
    np.testing.assert_array_equal(held.model.C, problem["C"])


@pytest.mark.slow
def test_complete_data_match_dynamax():
    # With no inputs, since dynamax lets them act on the state one row sooner.
    problem = {name: x for name, x in plain().items() if name not in ("Bu", "Du")}
    y = np.random.default_rng(0).normal(size=(40, 2)).cumsum(0)
    names = {"A": "dynamics_weights", "Q": "dynamics_covariance", "state_offset": "dynamics_bias"}
    names |= {"C": "emission_weights", "R": "emission_covariance", "output_offset": "emission_bias"}
    names |= {"mean": "initial_mean", "cov": "initial_covariance"}
    with (
        warnings.catch_warnings(action="ignore"),
        jax.numpy_rank_promotion("allow"),
        jax.numpy_dtype_promotion("standard"),
    ):
        peer = pytest.importorskip("dynamax.linear_gaussian_ssm").LinearGaussianSSM(2, 2)
        start = peer.initialize(**{to: jnp.asarray(problem[name]) for name, to in names.items()})
        theirs, history = peer.fit_em(*start, jnp.asarray(y), num_iters=5, verbose=False)
    fitted = jf.em(model_of(problem), jf.Record(y), max_steps=5, tolerance=0)
    # dynamax adds 1e-9 to each matrix that it inverts.
    np.testing.assert_allclose(fitted.history[:-1], history, rtol=1e-6)
    ours = fitted.model
    pairs = [(ours.prior.mean, theirs.initial.mean), (ours.prior.cov, theirs.initial.cov)]
    pairs += [(ours.A, theirs.dynamics.weights), (ours.Q, theirs.dynamics.cov)]
    pairs += [(ours.C, theirs.emissions.weights), (ours.R, theirs.emissions.cov)]
    pairs += [
        (ours.state_offset, theirs.dynamics.bias),
        (ours.output_offset, theirs.emissions.bias),
    ]
    for found, expected in pairs:
        np.testing.assert_allclose(found, expected, atol=1e-6)


@pytest.mark.parametrize(
    ("problem", "options", "message"),
    [
        (plain(), {"hold": "B"}, "hold must be"),
        (plain(), {"diagonal": "A"}, "diagonal must be"),
        (plain(), {"diagonal": "R"}, "must start diagonal"),
        (plain(), {"tolerance": -1.0}, "tolerance must be"),
        (plain(), {"max_steps": 0}, "max_steps"),
        (design("discrete"), {"hold": "Q"}, "fitted as one matrix"),
        (design("mixed"), {}, "must be a DiscreteModel"),
        (design("discrete_stacked_diffuse"), {}, "constant"),
        (plain() | {"values": np.full((10, 2), np.nan)}, {}, "too few rows"),
    ],
)
def test_em_refuses(problem, options, message):
    with pytest.raises(ValueError, match=message):
        jf.em(*build(problem), **options)


def autoregression(rows=400):
    rng = np.random.default_rng(0)
    return signal.lfilter([1], [1, -0.9], rng.normal(size=rows)) + rng.normal(size=rows)


def fit_at_level(level, gaps=False):
    prior = jf.Prior([level], [[5.0]])
    start = jf.DiscreteModel.from_covariances(
        0.5, 1.0, 1.0, 2.0, state_offset=[level / 2], prior=prior
    )
    record = jf.Record(autoregression() + level, observed=np.arange(400)[:, None] % 7 >= gaps)
    return jf.em(start, record, hold=["C", "prior"])


@pytest.mark.parametrize("gaps", [False, True])
@pytest.mark.parametrize("level", [1e7, 1e10])
def test_a_large_level_changes_nothing(level, gaps):
    plain, shifted = fit_at_level(0.0, gaps), fit_at_level(level, gaps)
    assert shifted.converged and (np.diff(shifted.history) >= 0).all()
    np.testing.assert_allclose(shifted.model.A, plain.model.A, atol=1e-3)
    assert shifted.log_likelihood == pytest.approx(plain.log_likelihood, abs=1e-3)


def test_float32_takes_a_level_or_says_that_it_cannot_hold_the_model():
    with jax.enable_x64(False):
        plain, shifted = fit_at_level(0.0), fit_at_level(1e5)
        with pytest.warns(UserWarning, match="Rounding the fitted model to float32"):
            spoiled = fit_at_level(1e7)
    np.testing.assert_allclose(shifted.model.A, plain.model.A, atol=1e-3)
    assert shifted.converged and not spoiled.converged
    assert spoiled.log_likelihood < spoiled.history[-1] - 1


@pytest.mark.parametrize(
    ("third", "diagonal", "message"),
    [(0.0, (), "channel y2 is dead"), (0.0, "R", "channel y2 is dead"), (1.0, "R", "no maximum")],
)
def test_a_likelihood_with_no_maximum_is_refused(third, diagonal, message):
    first, second = autoregression().reshape(2, -1)
    record = jf.Record(np.c_[first, second, third * first])
    C = np.random.default_rng(1).normal(size=(3, 2))
    start = jf.DiscreteModel.from_covariances(np.eye(2) / 2, np.eye(2), C, np.eye(3))
    with pytest.raises(ValueError, match=message):
        jf.em(start, record, diagonal=diagonal, max_steps=1000)
    assert (np.diff(jf.em(start, record, hold="R", max_steps=20).history) > 0).all()


def test_a_step_on_complete_rows_is_the_textbook_one():
    problems = [plain(seed) for seed in (0, 1)]
    values = np.random.default_rng(0).normal(size=(2, 10, 2))
    problems = [
        problems[0] | {"values": y, "inputs": p["inputs"]}
        for y, p in zip(values, problems, strict=True)
    ]
    record = jf.stack_records([record_of(problem) for problem in problems])
    check_step(jf.em(model_of(problems[0]), record, max_steps=1), textbook_step(problems))
