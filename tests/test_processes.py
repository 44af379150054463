"""What needs a process of its own: float32, several devices, several processes, a clean import."""

import os
import socket
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]


def start(*arguments, **variables):
    return subprocess.Popen(
        [sys.executable, *map(str, arguments)],
        cwd=ROOT,
        env=os.environ | {"PYTHONPATH": str(ROOT)} | variables,
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        text=True,
    )


def finish(*processes, limit=1400):
    try:
        outputs = [process.communicate(timeout=limit)[0] for process in processes]
    finally:
        for process in processes:
            process.kill()
            process.wait()
    assert not any(process.returncode for process in processes), "\n".join(outputs)
    return outputs


@pytest.mark.timeout(1500)
@pytest.mark.parametrize(
    "selection",
    [
        "not slow",
        pytest.param("slow and (in_parallel or hostile)", marks=pytest.mark.slow),
        pytest.param("slow and not in_parallel and not hostile", marks=pytest.mark.slow),
    ],
)
def test_float32(selection):
    suite = ("-m", "pytest", "-q", "-p", "no:cacheprovider", "tests/float32_suite.py")
    # All get XLA's default code generator. The slow ones compile the scan, with the optimiser down.
    code = {"JAXFUSE_TEST_OPTIMISED": str(int(selection == "not slow")), "XLA_FLAGS": ""}
    assert " passed" in finish(start(*suite, "-k", selection, JAXFUSE_TEST_FLOAT32="1", **code))[0]


@pytest.mark.slow
@pytest.mark.parametrize("count", [1, 2])
def test_paths_over_devices_and_processes(count):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    outputs = finish(*(start("tests/sharded_program.py", port, k, count) for k in range(count)))
    assert all("agreed" in output for output in outputs)


def test_importing_changes_no_setting_and_loads_no_tables_or_figures():
    program = (
        "import sys, jax; before = dict(jax.config.values); import jaxfuse;"
        "print([k for k, v in before.items() if jax.config.values[k] != v],"
        "{'pandas', 'matplotlib'} & set(sys.modules))"
    )
    assert finish(start("-c", program))[0].strip() == "[] set()"
