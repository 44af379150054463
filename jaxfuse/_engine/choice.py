"""Choose the engine that solves a problem."""

import os
from contextlib import AbstractContextManager
from typing import Literal

import jax
from jaxtyping import Array

from jaxfuse._base import checks
from jaxfuse._base.compiling import compiled
from jaxfuse._engine import native, scan
from jaxfuse._engine.devices import over_first_axis, whole_fields
from jaxfuse._engine.problem import SHARED, Job, Problem, Result

_engine = jax.make_user_context("scan" if os.environ.get("JAXFUSE_PLAIN") == "1" else "native")
_scan = jax.jit(scan.solve, static_argnums=(0, 2))


def engine(name: Literal["native", "scan"]) -> AbstractContextManager[object]:
    """A context in which the estimators run on this engine. Both give the same answers.

    `JAXFUSE_PLAIN=1` in the environment makes `"scan"` the default.

    Args:
        name: `"native"`, the default, for the compiled kernel. It serves the CPU, and leaves other
            devices and `parallel=True` to the scan. `"scan"` is plain JAX, which compiles anew for
            each shape.

    Returns:
        A context manager. It holds for the current thread, and `jit` traces again under it.

    Examples:
        >>> import jaxfuse as jf
        >>> noise = jf.DiscreteModel.from_covariances(0.0, 0.5, 1.0, 0.5)
        >>> with jf.engine("scan"):
        ...     round(float(jf.log_likelihood(noise, jf.Record([0.0]))), 4)
        -0.9189
    """
    checks.require_word("name", name, ("native", "scan"))
    return _engine(name)


def uses_kernel(parallel: bool | None) -> bool:
    wanted = _engine.value == "native" and not parallel
    return wanted and jax.default_backend() == "cpu" and native.available()


def solve(
    job: Job, problem: Problem, parallel: bool | None, sharding: jax.NamedSharding | None
) -> Result:
    """The result by the chosen engine. With a `sharding`, each device solves for its own paths."""
    if sharding is not None:
        return compiled(_on_each_device)(job, problem, parallel, sharding)
    if uses_kernel(parallel):
        return native.solve(job, problem)
    return _scan(job, problem, parallel)


def _on_each_device(
    job: Job, problem: Problem, parallel: bool | None, sharding: jax.NamedSharding
) -> Result:
    def locally(problem: Problem) -> dict[str, Array]:
        fields = solve(job, problem, parallel, None)._asdict()
        return {name: x for name, x in fields.items() if x is not None}

    return Result(**over_first_axis(locally, problem, sharding, whole_fields(problem, SHARED)))
