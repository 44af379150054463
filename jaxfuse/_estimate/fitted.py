"""Carry the uncertainty of fitted parameters into an estimate, by the delta method.

The variance of an estimate gains g' Σ g, where g is the slope of its mean in the parameters and Σ
is their covariance. The slopes are central differences along the columns of a root of Σ. So they
serve every kind of model, and compile nothing that the estimate itself does not.
"""

import dataclasses
from abc import abstractmethod
from collections.abc import Callable, Iterable, Iterator, Sequence
from types import ModuleType
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np

from jaxfuse._base.arrays import to_device
from jaxfuse._base.compiling import suits_numpy
from jaxfuse._base.linalg import over_paths
from jaxfuse._base.pickles import storable
from jaxfuse._base.types import HostOrDevice
from jaxfuse._estimate.result import Estimate
from jaxfuse._model.approximate import AnyModel


@storable
class Neighbours(NamedTuple):
    """The models on either side of a fit, along one independent direction of its uncertainty."""

    ahead: AnyModel | None  # None where the parameters give no valid model.
    behind: AnyModel | None
    step: HostOrDevice  # How far each lies from the fit, in standard errors, for each path.


class Fitted(eqx.Module):
    """A model whose parameters were estimated. That is all that the estimators know of a `Fit`."""

    model: eqx.AbstractVar[AnyModel]

    @abstractmethod
    def _neighbours(self) -> Iterable[Neighbours]:
        """One pair for each direction. If they cannot be had, there is a warning and none."""


def library_for(*arrays: HostOrDevice) -> ModuleType:
    """NumPy where that suits these arrays, and otherwise its twin."""
    return np if suits_numpy(*arrays) else jnp


def slopes_of(
    fitted: Fitted,
    outputs: Callable[[AnyModel], Sequence[HostOrDevice]],
    centre: Sequence[HostOrDevice],
) -> Iterator[list[HostOrDevice]]:
    """For each direction, how far each output moves in one standard error.

    `centre` has the outputs of the fitted model, which stand in for a side that is not valid.
    """
    xp = library_for(*centre)

    def side(model: AnyModel | None) -> Sequence[HostOrDevice]:
        try:
            return [xp.nan * x for x in centre] if model is None else outputs(model)
        except ValueError:
            return side(None)

    def slope(*arrays: HostOrDevice) -> HostOrDevice:
        ahead, behind, middle, step = map(xp.asarray, arrays)
        sides = [xp.isfinite(x) for x in (ahead, behind)]
        if xp is np and (np.isfinite(middle) & ~sides[0] & ~sides[1]).any():
            raise ValueError(
                "No model near this fit is valid, so the uncertainty of its parameters cannot be "
                "carried over. Pass fit.model, to take them as known."
            )
        change = xp.where(sides[0], ahead, middle) - xp.where(sides[1], behind, middle)
        span = over_paths(step, change.ndim, 0).astype(change.dtype)
        return (change / xp.where(sides[0] & sides[1], 2 * span, span)).astype(middle.dtype)

    for ahead, behind, step in fitted._neighbours():
        triples = zip(side(ahead), side(behind), centre, strict=True)
        yield [slope(*triple, step) for triple in triples]


def with_parameters(fitted: Fitted, estimator: Callable[[AnyModel], eqx.Module]) -> eqx.Module:
    """What `smooth` or `impute` gives for the fitted model, with the variances widened."""
    result = estimator(fitted.model)
    of_states = isinstance(result, Estimate)
    field = "stored_cov" if of_states else "stored_variances"
    if (stored := getattr(result, field)) is None:
        return result

    def means(estimate: eqx.Module) -> list[HostOrDevice]:
        return [getattr(estimate, name) for name in (("mean",) if of_states else ("mean", "rate"))]

    xp, paths = library_for(*means(result)), means(result)[0].ndim - 2
    spreads = [xp.asarray(x) for x in ([stored] if of_states else stored)]
    spreads = [over_paths(x, paths, 3 if of_states else 2) for x in spreads]
    for slopes in slopes_of(fitted, lambda model: means(estimator(model)), means(result)):
        terms = [g[..., None] * g[..., None, :] if of_states else g * g for g in slopes]
        spreads = [x + term.astype(x.dtype) for x, term in zip(spreads, terms, strict=True)]
    widened = to_device(spreads[0] if of_states else tuple(spreads))
    return dataclasses.replace(result, **{field: widened})
