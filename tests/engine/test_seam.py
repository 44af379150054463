"""The seam between the estimators and the engines: its shapes, and what runs above it."""

import jax
import numpy as np
import pytest
from problems import build, design

import jaxfuse as jf
from jaxfuse._base import threefry
from jaxfuse._engine import choice, scan
from jaxfuse._engine.problem import Job, Layout, Problem, Result, result_shapes
from jaxfuse._engine.scan.tasks import TASKS


@pytest.mark.parametrize("task", TASKS)
def test_the_scan_gives_the_promised_shapes(task):
    """The model varies along one axis of paths, the gaps along another, the values along all."""
    layout = Layout(True, 2, ("total", "sample", "sample"), False, (0,))
    job = Job(task, layout, (task != "simulate", False), np.dtype(np.float32))
    problem = Problem(
        A=np.ones((2, 1, 1, 1, 2, 2)),
        Q=np.ones((1, 1, 1, 1, 2, 2)),
        C=np.ones((1, 1, 1, 5, 3, 2)),
        R=np.ones((1, 1, 1, 1, 3, 3), np.float32),
        values=np.ones((2, 3, 4, 5, 3, 1)),
        observed=np.ones((1, 1, 4, 5, 3, 1), bool),
        steps=np.ones((1, 1, 1, 1, 1, 1)),
        noise=np.ones((1, 3, 1, 6, 6, 1)) if task in ("means", "simulate") else None,
    )
    found = jax.eval_shape(lambda problem: scan.solve(job, problem), problem)._asdict()
    found = {name: x for name, x in found.items() if x is not None}
    assert {name: x.shape for name, x in found.items()} == result_shapes(job, problem)
    assert found.pop("fault").dtype == np.int32
    assert {x.dtype for x in found.values()} == {job.dtype}


@pytest.fixture
def compilations(monkeypatch):
    """What is compiled from here on, with an engine that answers in NumPy, as the kernel does."""

    def solve(job, problem, *_):
        assert all(isinstance(x, np.ndarray | None) for x in problem)
        shapes = result_shapes(job, problem)
        fields = {name: np.ones(shape, job.dtype) for name, shape in shapes.items()}
        return Result(**fields | {"fault": np.full(shapes["fault"], 2**31 - 1, np.int32)})

    def listen(event, *_, **details):
        if event.endswith("backend_compile_duration"):
            events.append(details)

    events = []
    monkeypatch.setattr(choice, "solve", solve)
    jax.monitoring.register_event_duration_secs_listener(listen)
    yield events
    jax.monitoring.unregister_event_duration_listener(listen)


@pytest.mark.parametrize("paths", [(), (3,)])
@pytest.mark.parametrize("name", ["discrete", "meters", "mixed", "stacked"])
def test_an_eager_call_compiles_nothing_above_the_seam(name, paths, compilations, tmp_path):
    p, keys = design(name, rows=23), (jax.random.key(0), jax.random.PRNGKey(0))
    compilations.clear()
    model, record = build(p | {"values": np.broadcast_to(p["values"], paths + p["values"].shape)})
    at = p["times"][[2, 22]] + 0.01 if model.continuous else [3, 23, 40]
    for where in (None, at):
        estimate, imputed = jf.smooth(model, record, at=where), jf.impute(model, record, at=where)
        found = [estimate.mean, estimate.cov, estimate.std, imputed.std, imputed.rate_std]
        assert all(isinstance(x, jax.Array) for x in [*found, record.observed])
        assert estimate.message == imputed.message
        assert len(estimate.to_pandas()) == len(imputed.to_pandas())
    jf.log_likelihood(model, record)
    jf.smooth_noises(model, record)
    jf.forward_filter(model, record).state.save(tmp_path / "state")
    following = jf.forward_filter(model, record, start=jf.FilterState.load(tmp_path / "state"))
    assert following.innovation_cov.shape[:-3] == paths
    for key in keys:
        jf.sample(model, record, key, paths=2)
        jf.simulate(jf.DiscreteModel(0.5, 1.0, 1.0, 1.0), 29, key, paths=2)
    assert compilations == []


@pytest.mark.parametrize(("dtype", "tolerance"), [(np.float32, 1e-4), (np.float64, 1e-10)])
@pytest.mark.parametrize(("count", "size"), [(2, 40_001), (700, 101)])
def test_numpy_draws_what_jax_draws(count, size, dtype, tolerance):
    key = jax.random.key(2**40 + 7)
    keys, given = jax.random.split(key, count), np.asarray(jax.random.key_data(key))
    words = threefry.split(given[None], count)
    np.testing.assert_array_equal(words, jax.random.key_data(keys))
    np.testing.assert_array_equal(words[1], jax.random.key_data(jax.random.fold_in(key, 1)))
    expected = jax.vmap(lambda key: jax.random.normal(key, (size,), dtype))(keys)
    np.testing.assert_allclose(threefry.normal(words, size, np.dtype(dtype)), expected, tolerance)


@pytest.mark.parametrize("kind", ["threefry2x32", pytest.param("rbg", marks=pytest.mark.slow)])
def test_a_key_gives_the_same_draws_under_jit(kind):
    def states(key):
        return jf.simulate(jf.DiscreteModel(0.5, 1.0, 1.0, 1.0), 5, key, paths=2)[0]

    key = jax.random.key(1, impl=kind)
    np.testing.assert_allclose(states(key), jax.jit(states)(key), rtol=1e-10)


def test_jit_traces_again_for_another_engine():
    traces = []
    traced = jax.jit(lambda: traces.append(choice.uses_kernel(None)))
    for name in ("native", "scan", "scan"):
        with jf.engine(name):
            traced()
    assert len(traces) == 2 and not traces[1]
    with pytest.raises(ValueError, match="name must be one of 'native', 'scan', but is 'fast'"):
        jf.engine("fast")


def test_the_scan_refuses_a_companion_form_that_it_cannot_carry_over_a_gap():
    A, Q, values = np.eye(4, k=-1), np.diag([1e-4, 0, 0, 0]), np.sin(np.arange(200) / 20)
    A[0], values[50:150] = [4, -6, 4, -1], np.nan
    model = jf.DiscreteModel.from_covariances(
        A, Q, np.eye(1, 4), 0.01, prior=jf.Prior(cov=np.eye(4))
    )
    with jf.engine("scan"), pytest.raises(ValueError, match="float64 cannot carry"):
        jf.smooth(model, jf.Record(values))
