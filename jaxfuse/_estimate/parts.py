"""What the compiled part of each estimator returns, by either method.

Inside a tile these have their lanes last. `run_tiles` then puts the axes of paths in front.
"""

from typing import NamedTuple

from jaxtyping import Array, Bool, Float, Int

from jaxfuse._base.faults import NONE, nan_where_failed
from jaxfuse._engine.kalman.backward import Information
from jaxfuse._engine.kalman.update import Belief
from jaxfuse._engine.passes.filters import Side
from jaxfuse._engine.passes.paths import shared
from jaxfuse._estimate.filter_state import FilterState


class EstimateParts(NamedTuple):
    """The fields of an `Estimate` that follow its times."""

    mean: Float[Array, "..."]
    cov: Float[Array, "..."] | None
    log_likelihood: Float[Array, "..."]
    ok: Bool[Array, "..."]

    @classmethod
    def of_tile(
        cls,
        mean: Float[Array, "rows n _lanes"],
        cov: Float[Array, "..."] | None,
        log_likelihood: Float[Array, "..."],
        code: Int[Array, "..."],
    ) -> "EstimateParts":
        mean, log_likelihood = (nan_where_failed(x, code) for x in (mean, log_likelihood))
        return cls(mean, shared(cov), log_likelihood, code == NONE)


class ForwardParts(NamedTuple):
    filtered: EstimateParts
    predicted: Belief
    innovations: Belief
    standardised: Float[Array, "..."]
    past: Side
    state: FilterState | None


class BackwardParts(NamedTuple):
    estimate: EstimateParts
    future: Information
    prior_precision: Float[Array, "..."]
