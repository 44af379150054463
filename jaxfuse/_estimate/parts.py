"""An engine's results in the shapes that the public classes keep, for either method."""

import math
from typing import NamedTuple

from jaxtyping import Array, Bool, Float, Shaped

from jaxfuse._base.arrays import Numeric
from jaxfuse._base.faults import NONE
from jaxfuse._engine.scan.filters import Side
from jaxfuse._engine.scan.kalman.backward import Information
from jaxfuse._engine.scan.kalman.diffuse import Evidence
from jaxfuse._engine.scan.kalman.update import Belief
from jaxfuse._estimate.query import Query
from jaxfuse._estimate.rows import Arrays


class EstimateParts(NamedTuple):
    """The fields of an `Estimate` that follow its times."""

    mean: Float[Array, "*paths rows n"]
    cov: Float[Array, "*_gaps rows n n"] | None
    log_likelihood: Float[Array, "*paths"]
    ok: Bool[Array, "*paths"]


class ForwardParts(NamedTuple):
    filtered: EstimateParts
    predicted: Belief
    innovations: Belief
    standardised: Float[Array, "*paths rows m"]
    past: Side
    state: Arrays | None  # The arrays of a `FilterState`.


class BackwardParts(NamedTuple):
    estimate: EstimateParts
    future: Information
    prior_precision: Float[Array, "*_gaps rows n n"]


def by_path(numbers: Shaped[Numeric, "*paths 1 1 1"]) -> Shaped[Numeric, "*paths"]:
    return numbers.reshape(numbers.shape[:-3])


def vectors(columns: Float[Numeric, "*paths rows a 1"]) -> Float[Numeric, "*paths rows a"]:
    return columns.reshape(columns.shape[:-1])


def stored(query: Query, shared: Array) -> Array:
    """A result that depends on the gaps alone, with all the axes of paths, or none if shared."""
    own = shared.shape[-3:]
    if math.prod(shared.shape[:-3]) == 1 and not query.options.batch:
        return shared.reshape(own)
    return query.xp.broadcast_to(shared, query.arrays["values"].shape[:-3] + own)


def estimate_parts(query: Query, found: Arrays) -> EstimateParts:
    cov = stored(query, query.pick(found["cov"])) if "cov" in found else None
    likelihood, ok = by_path(found["log_likelihood"]), by_path(found["fault"] == NONE)
    return EstimateParts(vectors(query.pick(found["mean"])), cov, likelihood, ok)


def forward_parts(query: Query, found: Arrays, state: Arrays | None) -> ForwardParts:
    def belief(mean: str, cov: str) -> Belief:
        return Belief(vectors(found[mean]), stored(query, found[cov]))

    filtered, predicted = estimate_parts(query, found), belief("predicted_mean", "predicted_cov")
    if "past_mean" in found:
        evidence = Evidence(stored(query, found["past_S"]), found["past_b"])
        past = Side(Belief(found["past_mean"], stored(query, found["past_cov"])), evidence)
    else:  # In discrete time, a row's own readings belong to the future.
        side = "" if query.options.layout.continuous else "predicted_"
        past = Side(Belief(found[f"{side}mean"], stored(query, found[f"{side}cov"])), None)
    innovations = belief("innovations", "innovation_cov")
    return ForwardParts(
        filtered, predicted, innovations, vectors(found["standardised"]), past, state
    )


def backward_parts(query: Query, found: Arrays) -> BackwardParts:
    N, E, precision = (stored(query, found[name]) for name in ("N", "E", "precision"))
    return BackwardParts(estimate_parts(query, found), Information(N, found["g"], E), precision)
