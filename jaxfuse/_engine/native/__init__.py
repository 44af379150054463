"""The kernel for the CPU."""

from jaxfuse._engine.problem import Job, Problem, Result


def available() -> bool:
    """Whether the kernel's library could be loaded."""
    return False


def solve(job: Job, problem: Problem) -> Result:
    raise NotImplementedError
