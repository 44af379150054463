"""Fits that need a process of their own: in float32, and over devices and processes."""

import os
import pathlib
import socket
import subprocess
import sys

import pytest

pytestmark = pytest.mark.slow

PREAMBLE = """
import sys, jax, numpy as np, jaxfuse as jf
jax.config.update("jax_disable_most_optimizations", True)
jax.config.update("jax_numpy_dtype_promotion", "strict")
"""

FLOAT32 = """
from statsmodels.datasets import nile
y = nile.load_pandas().data["volume"].to_numpy()
level = lambda p: jf.DiscreteModel.from_covariances(1.0, p[0], 1.0, p[1], prior="diffuse")
for start in [(1, 1), (1e-4, 1e8), (1e8, 1e-2), (1e9, 1e9)]:
    result = jf.fit(level, jf.Positive(start), jf.Record(y))
    assert result.converged and result.params.dtype == np.float32, (start, result.summary())
    np.testing.assert_allclose(result.params, [1469.18, 15098.5], 1e-2)
    np.testing.assert_allclose(result.stderr, [1280.4, 3145.5], 1e-2)
y = np.diff(np.random.default_rng(0).normal(size=101))
result = jf.fit(level, jf.Positive([1, 1]), jf.Record(y))
assert result.converged and result.on_bound == ("init[0]",), result.summary()
"""

UNITS = """
import pytest
rng, times = np.random.default_rng(0), np.arange(60.0)
y = 0.5 * rng.normal(size=60).cumsum() + rng.normal(size=60)
y[20:28] = np.nan
structure, hidden = jf.models.Level() + jf.models.Noise(), times % 4 == 1

def found(unit, level):
    record = jf.Record((y + level) * unit, times, kind="sample")
    result = structure.fit(record)
    trained = structure.fit(record, loss=jf.HeldOut(hidden))
    assert result.converged and trained.converged, (unit, level)
    sizes = np.array(jax.tree.leaves((result.params, result.stderr, trained.params))) / unit
    return np.r_[sizes, jf.diagnose(result.model, record).ljung_box.statistic]

plain = found(1, 0)
np.testing.assert_allclose(plain[:2], [0.624471, 1.06088], 1e-3)  # As statsmodels finds them.
for unit, level in [(1e-12, 0), (1e-7, 0), (2e6, 0), (3e9, 0), (1e12, 0), (1, 1e4), (1e-9, -1e3)]:
    np.testing.assert_allclose(found(unit, level), plain, 1e-2, err_msg=str((unit, level)))
model = structure({"level": {"sigma": 0.5}, "noise": {"sigma": 1.0}})
for level in (1e6, 1e12):
    record = jf.Record(y + level, times, kind="sample")
    with pytest.raises(ValueError, match="float64"):
        structure.fit(record)
    for check in (jf.diagnose, jf.HeldOut(hidden)):
        with pytest.raises(ValueError, match="float64"):
            check(model, record)
"""

SHARDED = """
jax.config.update("jax_enable_x64", True)
jax.distributed.initialize(sys.argv[1], 2, int(sys.argv[2]))
y = np.random.default_rng(0).normal(size=(4, 30, 1)) * np.arange(1, 5)[:, None, None]
y[np.random.default_rng(1).random(y.shape) < 0.2] = np.nan
sharding = jax.NamedSharding(jax.sharding.Mesh(np.array(jax.devices()), "paths"), jax.P("paths"))
record = jf.Record(jax.make_array_from_callback(y.shape, sharding, lambda at: y[at]))
noise = lambda R: jf.DiscreteModel.from_covariances(0.0, 0.0, 1.0, R)

result = jf.fit(noise, jf.Positive(1.0), record)
assert result.converged and "converged" in result.summary()
np.testing.assert_allclose(result.params, np.nanmean(y**2), 1e-5)
np.testing.assert_allclose(result.stderr, result.params * (2 / np.isfinite(y).sum()) ** 0.5, 1e-5)

result = jf.fit(noise, jf.Positive(1.0), record, per_path=True, stderr=False)
for shard in result.params.addressable_shards:
    assert shard.data.shape == (2,)
    np.testing.assert_allclose(shard.data, np.nanmean(y[shard.index] ** 2, (1, 2)), 1e-5)
jax.distributed.shutdown()
"""


def run(script, *arguments):
    """One process for each tuple of arguments, all at once."""
    env = os.environ | {"JAX_ENABLE_X64": "0", "PYTHONPATH": str(pathlib.Path(__file__).parents[2])}
    command = [sys.executable, "-c", PREAMBLE + script]
    processes = [subprocess.Popen([*command, *own], env=env) for own in arguments]
    try:
        assert [process.wait(500) for process in processes] == [0] * len(processes)
    finally:
        for process in processes:
            process.kill()
            process.wait()


def test_float32():
    run(FLOAT32, ())


def test_float32_in_any_units():
    run(UNITS, ())


def test_paths_over_two_processes():
    with socket.socket() as free:
        free.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{free.getsockname()[1]}"
    run(SHARDED, (address, "0"), (address, "1"))
