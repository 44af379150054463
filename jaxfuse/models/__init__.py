"""Ready-made models. They add with `+`, and fit in a line.

A parameter given as a number is held there. One given as `Positive(x)` or `Between(x, low, high)`
starts there, and the others start from the data.

>>> from jaxfuse import models
>>> structure = models.Level() + models.Seasonal(24.0, harmonics=2, sigma=0.0) + models.Noise()
>>> structure({"level": {"sigma": 0.1}, "noise": {"sigma": 2.0}}).states
5
"""

from jaxfuse._base import pickles as _pickles
from jaxfuse.models._arma import ARMA, CARMA
from jaxfuse.models._multivariate import VAR, DynamicFactor
from jaxfuse.models._signal import Signal
from jaxfuse.models._stationary import (
    Matern32,
    Matern52,
    OrnsteinUhlenbeck,
    Oscillator,
    PaperExample,
)
from jaxfuse.models._structural import Constant, Level, Noise, Regression, Seasonal, Trend
from jaxfuse.models._structure import Structure

__all__ = [
    "ARMA",
    "CARMA",
    "VAR",
    "Constant",
    "DynamicFactor",
    "Level",
    "Matern32",
    "Matern52",
    "Noise",
    "OrnsteinUhlenbeck",
    "Oscillator",
    "PaperExample",
    "Regression",
    "Seasonal",
    "Signal",
    "Structure",
    "Trend",
]

_pickles.publish(__name__)
