"""Run by test_processes.py in a process of its own, where JAX keeps its default of float32."""

import itertools

import equinox as eqx
import hostile
import jax
import numpy as np
import pytest
from cases import CASES, distance, error
from oracle import Oracle
from problems import DESIGNS, build, design
from test_digits import exact_slopes, skewed, slopes
from test_long import by_statsmodels, discrete

import jaxfuse as jf

slow = pytest.mark.slow
HARD = ("huge_prior", "long_gap_integrator", "totals_late_start", "epoch_times", "tiny_units")


def test_this_is_float32():
    assert jf.smooth(*build(design("discrete"))).mean.dtype == np.float32


@pytest.mark.parametrize("name", CASES)
def test_case(name):
    assert error(CASES[name]) < 1e-3


@slow
@pytest.mark.parametrize("name", HARD)
def test_case_in_parallel(name):
    assert error(CASES[name], parallel=True) < 1e-3


@pytest.mark.parametrize("name", DESIGNS)
def test_random_problems(name):
    for seed in range(5):
        p = design(name, seed)
        expected = Oracle(p).smooth()
        assert distance(jf.smooth(*build(p)), expected.mean, expected.cov) < 1e-3


@slow
@pytest.mark.parametrize("parallel", [False, None, True])
def test_a_million_rows_do_not_drift(parallel):
    p = discrete(2, 1, 1_000_000)
    mean, cov, likelihood = by_statsmodels(p)
    estimate = jf.smooth(*build(p), parallel=parallel)
    assert distance(estimate, mean, cov) < 1e-4
    assert float(estimate.log_likelihood) == pytest.approx(likelihood, rel=2e-6)


def test_a_large_meter_at_epoch_times_under_jit():
    p = design("meters")
    p |= {"times": p["times"] + 1.75e9, "values": p["values"] + 2_425_374}
    at = p["times"][3:6] + 0.01
    expected = Oracle(p, at).smooth()
    estimate = jax.jit(lambda model, record: jf.smooth(model, record, at=at))(*build(p))
    assert distance(estimate, expected.mean, expected.cov) < 1e-3


@pytest.mark.parametrize("variance", [1e2, 1e4, 1e6, 1e8, 1e12])
@pytest.mark.parametrize("level", [0, 1e3, 1e7])
def test_right_or_refused(variance, level):
    p = {"A": np.array([[1.0, 1], [0, 1]]), "Q": 0.1 * np.eye(2), "C": np.array([[1.0, 0.3]])}
    p |= {"R": np.eye(1), "cov": variance * np.eye(2), "mean": np.array([level, 0.0])}
    p["values"] = level + np.array([[np.nan], [1.1], [2.3], [np.nan], [2.9], [4.2]])
    expected = Oracle(p).smooth()
    try:
        outcome = distance(jf.smooth(*build(p)), expected.mean, expected.cov)
    except ValueError as refusal:
        outcome = str(refusal)
    if isinstance(outcome, str):
        assert "float64" in outcome
        assert variance > 1e2 or level > 1e3
    else:
        assert outcome < 1e-2


def rounded(p):
    """The problem as float32 holds it. Totals and times keep what it drops."""
    exact = {"times"} | ({"values"} if "times" in p else set())
    found = {
        k: np.float32(x).astype(float) if k not in exact and k != "kind" else x
        for k, x in p.items()
    }
    if "times" in p:
        found["values"] = np.c_[p["values"][:, 0], np.float32(p["values"][:, 1])]
        found["times"] = (
            p["times"][0] + np.r_[0, np.float32(np.diff(p["times"])).cumsum(dtype=float)]
        )
    return found


@slow
def test_hostile_problems_are_right():
    misses, refusals = [], []
    for p, expected in hostile.solved(600, rounded):
        try:
            misses.append(hostile.miss(jf.smooth(*build(p)), expected, 1e-3))
        except ValueError as refusal:
            refusals.append(str(refusal))
    print(f"{len(refusals)} refused, {len(misses)} answered, the worst by {max(misses):.2g}")
    assert all("float64" in refusal for refusal in refusals)
    assert len(refusals) < len(misses) / 50
    assert max(misses) < 1e-2


@slow
def test_hostile_problems_are_right_or_refused_by_the_scan():
    misses, refusals = [], []
    for p, expected in hostile.solved(600):
        try:
            with jf.engine("scan"):
                misses.append(hostile.miss(jf.smooth(*build(p)), expected, 1e-2))
        except ValueError as refusal:
            refusals.append(str(refusal))
    assert all("float64" in refusal for refusal in refusals)
    assert len(refusals) < len(misses) / 10
    assert max(misses) < 5e-2


def test_numbers_that_float32_cannot_hold():
    with pytest.raises(ValueError, match="Q is too small for float32.*float64"):
        jf.DiscreteModel.from_covariances(0.5, 1e-50, 1.0, 1.0)
    with pytest.raises(ValueError, match=r"values\[1, 0\] is too large for float32"):
        jf.Record([1.0, 1e40])


def test_a_large_meter_is_imputed_and_scored_like_a_small_one():
    model = jf.ContinuousModel.from_covariances(-1.0, 1e-3, 1.0, 1e-4)
    rises, hidden = np.array([0, 0.03, 0.05, 0.11, 0.13, 0.18]), np.isin(np.arange(6), [2, 4])

    def meter(level, **options):
        return jf.Record(level + rises, np.arange(6), kind="total", **options)

    loss = jf.HeldOut(hidden)
    assert loss(model, meter(2425374)) == pytest.approx(float(loss(model, meter(0))), abs=1e-3)
    small, large = (jf.impute(model, meter(level, observed=~hidden)) for level in (0, 2425374))
    np.testing.assert_allclose(large.mean - 2425374, small.mean, atol=1e-6)
    rough = jax.jit(jf.impute)(model, meter(2425374, observed=~hidden))
    assert (np.abs(np.asarray(rough.mean) - large.mean) <= rough.std)[hidden].all()


def test_whole_numbers_under_jit_lose_nothing():
    model = jf.ContinuousModel.from_covariances(-1 / 60, 1 / 30, 1.0, 0.1)
    seconds, counts = 60 * np.arange(6), np.array([0, 3, 50, 61, 60, 99])

    def likelihood(times, totals):
        return jf.log_likelihood(model, jf.Record(totals, times, kind="total"))

    found = jax.jit(likelihood)(1_700_000_000 + seconds, 900_000_001 + counts)
    assert found == pytest.approx(float(likelihood(seconds, counts)), rel=1e-5)


@slow
def test_epoch_times_are_refused_where_they_would_be_rounded():
    model = jf.ContinuousModel.from_covariances(-1.0, 1.0, lambda t: jax.numpy.cos(t / 60), 0.1)
    record = jf.Record(np.ones(6), 1.7e9 + 60 * np.arange(6), kind="sample")
    assert np.isnan(jax.jit(lambda record: jf.log_likelihood(model, record))(record))
    for call in (lambda: jf.log_likelihood(model, record), lambda: jf.balance(model, record.times)):
        with pytest.raises(ValueError, match="times is too large.*float64"):
            call()


@slow
def test_a_record_made_before_float64_was_turned_on():
    p = design("meters")
    p["times"] = p["times"] + 1.75e9
    record, at = build(p)[1], p["times"][3:6] + 0.01
    with jax.enable_x64(True):
        estimate, expected = jf.smooth(build(p)[0], record, at=at), Oracle(p, at).smooth()
        assert distance(estimate, expected.mean, expected.cov) < 1e-5


def rescaled(p, unit, own):
    """The same problem in other units, which are the states' too unless the channels have `own`."""
    state = 1 if own else unit
    powers = {"Q": state**2, "R": unit**2, "S": state * unit, "C": unit / state, "values": unit}
    powers |= {"state_offset": state, "output_offset": unit, "error": unit}
    return p | {key: p[key] * factor for key, factor in powers.items() if key in p}


@slow
@pytest.mark.parametrize("engine", ["native", "scan"])
def test_nothing_depends_on_units(engine):
    p = design("meters", kinds=("total", "sample"))

    @jax.jit
    def everything(model, record, unit):
        def scores(noise):
            changed = eqx.tree_at(lambda m: m.noise["Q"], model, model.Q * (noise / unit) ** 2)
            filled = jf.impute(changed, record)
            moments = (filled.rate / unit + filled.rate_std / unit).sum()
            return jax.numpy.stack([jf.log_likelihood(changed, record), moments])

        forward = jf.forward_filter(model, record)
        fused = jf.fuse(forward, jf.backward_filter(model, record))
        signal = (fused.mean + fused.std) @ model.C[0] / unit
        return jax.jacrev(scores)(unit) * unit, forward.standardised_innovations, signal

    with jf.engine(engine):
        expected = everything(*build(p), 1.0)
        for unit, own in itertools.product([1e-12, 1e-7, 1e6, 3e9, 1e12], [False, True]):
            found = everything(*build(rescaled(p, unit, own)), unit)
            for ours, theirs in zip(found, expected, strict=True):
                np.testing.assert_allclose(
                    ours, theirs, rtol=3e-3, atol=1e-4, err_msg=f"{unit} {own}"
                )


@pytest.mark.parametrize("variance", [1e4, 1e6, 3e7, 1e10])
def test_the_slope_of_a_variance_under_a_vague_prior(variance):
    p = rounded(skewed(3, 1) | {"cov": variance * np.eye(3)})
    p["values"][:3] = np.nan
    np.testing.assert_allclose(slopes(p), exact_slopes(p), rtol=1e-3)


@slow
def test_a_slow_level_is_followed_or_else_refused_by_the_scan():
    rng, rows, q = np.random.default_rng(0), 10_000, 1e-8
    wander = q**0.5 * rng.normal(size=(rows, 1)).cumsum(0) + 0.1 * rng.normal(size=(rows, 1))
    p = {"A": np.eye(1), "Q": q * np.eye(1), "C": np.eye(1), "R": 0.01 * np.eye(1)}
    p |= {"cov": np.eye(1), "state_offset": np.zeros(1), "output_offset": np.zeros(1)}

    def around(level):
        return p | {"mean": np.array([level]), "values": np.float32(level + wander).astype(float)}

    for level in (0.0, 293.0):
        assert distance(jf.smooth(*build(around(level))), *by_statsmodels(around(level))[:2]) < 1e-2
    with jf.engine("scan"):
        assert distance(jf.smooth(*build(around(5.0))), *by_statsmodels(around(5.0))[:2]) < 1e-2
        with pytest.raises(ValueError, match="float32 cannot carry"):
            jf.smooth(*build(around(293.0)))
