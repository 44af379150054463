"""What both engines take and give: a `Job`, a `Problem` and a `Result`.

Every array here is `(*paths, rows, a, b)`, and all those of one call have the same number of axes.
A length of one on an axis of paths, or on the axis of rows, means "the same for all". The engine's
state is s = (x, z), of `size` entries: the n states, and an accumulator for each of
`layout.summed`. There are m channels, k inputs, d diffuse entries of s, and N rows.
"""

from typing import Literal, NamedTuple, TypeAlias

import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxfuse._base.pickles import storable

Floats: TypeAlias = Float[Array | np.ndarray, "*_paths _rows _a _b"]
Flags: TypeAlias = Bool[Array | np.ndarray, "*_paths _rows _a _b"]
Counts: TypeAlias = Int[Array | np.ndarray, "*_paths _rows _a _b"]

Task: TypeAlias = Literal[
    "likelihood", "means", "smooth", "impute", "filter", "noises", "simulate", "backward"
]  # "means" is "smooth" without covariances.


@storable
class Layout(NamedTuple):
    """The form of a model and its readings."""

    continuous: bool
    states: int
    kinds: tuple[str, ...]
    linear: bool  # Whether inputs are linear between rows.
    summed: tuple[int, ...]  # The channel of each accumulator.

    @property
    def size(self) -> int:
        return self.states + len(self.summed)

    def is_kind(self, kind: str) -> np.ndarray:
        return np.array([word == kind for word in self.kinds])


class Job(NamedTuple):
    """What is asked of an engine. It is known before any array is looked at."""

    task: Task
    layout: Layout
    diffuse: tuple[bool, ...]  # For each of the n states. "impute" adds the totals' accumulators.
    dtype: np.dtype  # Of the results. Inputs of another float type count as rounded to this one.


class Problem(NamedTuple):
    """A model and its readings. None stands for zeros, unless a comment says otherwise."""

    # The coefficients, with one entry or N. Entry t holds at row t, and from there to row t + 1.
    A: Floats  # (n, n)
    Q: Floats  # (n, n)
    C: Floats  # (m, n)
    R: Floats  # (m, m)
    # The readings, with N rows. A value counts only where it is observed.
    values: Floats  # (m, 1)
    observed: Flags  # (m, 1)
    S: Floats | None = None  # (n, m)
    G: Floats | None = None  # (n, 1 + k): it multiplies (1, u), and drives x.
    feed: Floats | None = None  # (m, 1 + k): it multiplies (1, u), and adds to the channels.
    # The prior, with one entry. Each defaults as in `Prior`.
    mean: Floats | None = None  # (n, 1)
    cov: Floats | None = None  # (n, n)
    low: Floats | None = None  # N × (m, 1): what float32 drops from `values`.
    error: Floats | None = None  # (m or 1, 1), with one entry or N.
    reset: Flags | None = None  # (m or 1, 1), with one entry or N.
    inputs: Floats | None = None  # N × (k, 1)
    # The step from row t is `steps[slot[t]]`. Without `slot`, there is one entry or N - 1. In
    # discrete time a step counts how often the dynamics apply, and None means once.
    steps: Floats | None = None  # (1, 1)
    slot: Counts | None = None  # (N - 1) × (1, 1)
    inserted: Flags | None = None  # N × (1, 1): rows for `at`, which a fault's row does not count.
    # Where coefficients vary within a step: s' = F s + drive (1, u) + ramp (0, u' - u) + noise of
    # covariance W. There are N entries, and entry t leads *to* row t.
    F: Floats | None = None  # (size, size)
    W: Floats | None = None  # (size, size)
    drive: Floats | None = None  # (size, 1 + k)
    ramp: Floats | None = None  # (size, 1 + k), if `layout.linear`.
    # Standard normal draws, for "simulate" and for posterior draws by "means". Entry 0 is for the
    # prior, and entry t + 1 for the step to row t and then its readings.
    noise: Floats | None = None  # (N + 1) × (size + m, 1)
    # For "filter" in a stream: the `last_` arrays of the piece before, whose last row is row 0
    # here. They replace the prior, row 0 is not read again, and a fault's row does not count it.
    carried_mean: Floats | None = None  # (size, 1 + d)
    carried_cov: Floats | None = None  # (size, size)
    carried_S: Floats | None = None  # (d, d)
    carried_b: Floats | None = None  # (d, 1)
    # A fault found on the way here. It yields to those of the arrays above, and to no others.
    fault: Counts | None = None  # (1, 1)


class Result(NamedTuple):
    """What a task gives, as `result_shapes` lists it. Other fields are None.

    Those in `SHARED` depend on the gaps alone, so paths with the same gaps share them. In the other
    floats, a path that failed has the NaN of `nan_where_failed`.
    """

    fault: Counts
    log_likelihood: Floats | None = None  # A filter allows +inf: a diffuse state is not pinned.
    # x given all readings. "filter": given those so far. "simulate": as drawn. "impute" gives each
    # channel's signal C x + feed (1, u) and then z, with a column of their variances as `cov`.
    mean: Floats | None = None
    cov: Floats | None = None
    readings: Floats | None = None  # As drawn.
    # The fields of `ForwardEstimate`.
    predicted_mean: Floats | None = None
    predicted_cov: Floats | None = None
    innovations: Floats | None = None
    innovation_cov: Floats | None = None
    standardised: Floats | None = None
    # With diffuse states only: the belief and the evidence of `ForwardEstimate.past`.
    past_mean: Floats | None = None
    past_cov: Floats | None = None
    past_S: Floats | None = None
    past_b: Floats | None = None
    # The filter at the last row, with δ measured from its estimate, and the log-density of this
    # piece's readings there.
    last_mean: Floats | None = None
    last_cov: Floats | None = None
    last_S: Floats | None = None
    last_b: Floats | None = None
    last_log_density: Floats | None = None
    # The fields of `SmoothedNoises`.
    cross_cov: Floats | None = None
    state_noise: Floats | None = None
    state_noise_cov: Floats | None = None
    output_noise: Floats | None = None
    output_noise_cov: Floats | None = None
    # For "backward", whose `mean` and `cov` are given the prior and the later readings: those
    # readings as `Information` about x, and the inverse of x's covariance before any reading. Each
    # engine chooses its own extra noise E, so N and g mean the same only together with it.
    N: Floats | None = None
    g: Floats | None = None
    E: Floats | None = None
    precision: Floats | None = None


# The arrays of a problem that no covariance depends on.
OWN = frozenset(("values", "low", "inputs", "noise", "carried_mean", "carried_b", "fault"))
SHARED = frozenset(
    ("cov", "predicted_cov", "innovation_cov", "past_cov", "past_S", "last_cov", "last_S")
) | {"N", "E", "precision"}


def path_shapes(problem: Problem) -> tuple[tuple[int, ...], tuple[int, ...]]:
    """The axes of all paths, and the same with length one wherever paths share their gaps."""
    if problem.A.ndim == 3:
        return (), ()
    given = {name: x.shape[:-3] for name, x in problem._asdict().items() if x is not None}
    gaps = np.broadcast_shapes(*(shape for name, shape in given.items() if name not in OWN))
    return np.broadcast_shapes(*given.values()), gaps


def result_shapes(job: Job, problem: Problem) -> dict[str, tuple[int, ...]]:
    """The shape of each field of the result."""
    paths, gaps = path_shapes(problem)
    own = _own_shapes(job, problem)
    return {name: (gaps if name in SHARED else paths) + shape for name, shape in own.items()}


def _own_shapes(job: Job, problem: Problem) -> dict[str, tuple[int, int, int]]:
    (N, m, _), n, size = problem.values.shape[-3:], job.layout.states, job.layout.size
    shapes = {"fault": (1, 1, 1)}
    if job.task == "simulate":
        return shapes | {"mean": (N, n, 1), "readings": (N, m, 1)}
    if job.task == "impute":
        return shapes | dict.fromkeys(("mean", "cov"), (N, m + size - n, 1))
    if job.task == "noises":
        shapes |= dict.fromkeys(("cross_cov", "state_noise_cov"), (N - 1, n, n))
        shapes |= {"state_noise": (N - 1, n, 1), "output_noise": (N, m, 1)}
        return shapes | {"output_noise_cov": (N, m, m)}
    shapes["log_likelihood"] = (1, 1, 1)
    if job.task != "likelihood":
        shapes["mean"] = (N, n, 1)
    if job.task in ("smooth", "filter", "backward"):
        shapes["cov"] = (N, n, n)
    if job.task == "backward":
        shapes |= {"N": (N, n, n), "g": (N, n, 1), "E": (N, n, 1), "precision": (N, n, n)}
    if job.task != "filter":
        return shapes
    carried = problem.carried_mean
    d = sum(job.diffuse) if carried is None else carried.shape[-1] - 1
    shapes |= {"predicted_mean": (N, n, 1), "predicted_cov": (N, n, n)}
    shapes |= {"innovations": (N, m, 1), "innovation_cov": (N, m, m), "standardised": (N, m, 1)}
    shapes |= {"last_mean": (1, size, 1 + d), "last_cov": (1, size, size)}
    shapes["last_log_density"] = (1, 1, 1)
    if d:
        shapes |= {"past_mean": (N, n, 1 + d), "past_cov": (N, n, n)}
        shapes |= {"past_S": (N, d, d), "past_b": (N, d, 1)}
        shapes |= {"last_S": (1, d, d), "last_b": (1, d, 1)}
    return shapes
