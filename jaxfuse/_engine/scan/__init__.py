"""The engine in plain JAX: the two filters and their fusion, as `lax.scan` over the rows.

Arrays here have rows first, if they have any, and lanes last. A lane is one of the paths, or blocks
of rows, that are worked on at once. A length of one on either axis means "the same for all".
"""

from jaxfuse._engine.problem import SHARED, Job, Problem, Result
from jaxfuse._engine.scan.routes import run_task
from jaxfuse._engine.scan.tasks import TASKS


def solve(job: Job, problem: Problem, parallel: bool | None = None) -> Result:
    """The result, by operations that JAX can trace and differentiate to any order.

    `parallel` is as for `smooth`. "noises" and "simulate" always run row by row.
    """
    parallel = False if job.task in ("noises", "simulate") else parallel
    return Result(**run_task(TASKS[job.task], SHARED, job, problem, parallel))
