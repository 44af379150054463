"""Distributions of a reading given its signal, for a `GeneralisedModel` or a `NonlinearModel`."""

from jaxfuse._base import pickles as _pickles
from jaxfuse.families._base import Family
from jaxfuse.families._continuous import Censored, Gamma, Gaussian, StudentT
from jaxfuse.families._counts import Binomial, NegativeBinomial, Poisson

__all__ = [
    "Binomial",
    "Censored",
    "Family",
    "Gamma",
    "Gaussian",
    "NegativeBinomial",
    "Poisson",
    "StudentT",
]

_pickles.publish(__name__)
