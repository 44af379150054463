"""The engine for the CPU: C++ in `src/`, which is built once at install, for every size."""

import numpy as np

from jaxfuse._base.compiling import suits_numpy
from jaxfuse._engine.native import direct, primitive
from jaxfuse._engine.native.library import loaded
from jaxfuse._engine.native.request import Output, Request, request_for
from jaxfuse._engine.problem import Job, Problem, Result

_DOUBLE = np.dtype(np.float64)


def available() -> bool:
    """Whether the kernel has loaded. If it has not, the first call says why in a warning."""
    return loaded() is not None


def solve(job: Job, problem: Problem) -> Result:
    """The result: in NumPy if the problem is on the host and nothing is being traced."""
    request, operands = request_for(job, problem)
    if suits_numpy(*operands):
        outputs = direct.run(request, [np.asarray(x) for x in operands])
    else:
        outputs = primitive.bind(request, operands)
    return Result(**dict(zip(request.results, outputs, strict=True)))


def score(
    job: Job, problem: Problem, names: tuple[str, ...]
) -> tuple[Result, dict[str, np.ndarray]]:
    """The log-likelihoods of a problem on the host, and the slopes of their sum in these fields."""
    request, operands = request_for(job, problem)
    slopes = tuple([(name, Output(getattr(problem, name).shape, _DOUBLE)) for name in names])
    request = Request(job, request.given, request.results, (), ("log_likelihood",), slopes)
    one = np.ones((1,) * problem.A.ndim)
    fault, log_likelihood, *found = direct.run(request, [*map(np.asarray, operands), one])
    return Result(fault, log_likelihood), dict(zip(names, found, strict=True))
