"""Recover the state of a linear stochastic system from a record with gaps."""

import importlib as _importlib
import typing as _typing

from jaxfuse import families, models
from jaxfuse._base import pickles as _pickles
from jaxfuse._engine.choice import engine
from jaxfuse._estimate.filter_state import FilterState
from jaxfuse._estimate.filters import (
    BackwardEstimate,
    ForwardEstimate,
    backward_filter,
    forward_filter,
)
from jaxfuse._estimate.forecast import Forecast, forecast
from jaxfuse._estimate.fuse import FusedEstimate, fuse
from jaxfuse._estimate.impute import impute
from jaxfuse._estimate.imputed import ApproximateImputed, Imputed
from jaxfuse._estimate.noises import SmoothedNoises, smooth_noises
from jaxfuse._estimate.result import ApproximateEstimate, Estimate
from jaxfuse._estimate.sample import sample
from jaxfuse._estimate.simulate import simulate
from jaxfuse._estimate.smooth import log_likelihood, smooth
from jaxfuse._fit.compare import compare
from jaxfuse._fit.diagnostics import Diagnostics, diagnose
from jaxfuse._fit.fit import fit
from jaxfuse._fit.held_out import HeldOut
from jaxfuse._fit.parameters import Between, Positive
from jaxfuse._fit.result import Fit
from jaxfuse._identify import (
    EMFit,
    FrequencyResponse,
    Identified,
    OrderEvidence,
    em,
    identify,
)
from jaxfuse._learn import Filled, FilledFleet, Filler, Standardised, fill, learn
from jaxfuse._model.generalised import GeneralisedModel
from jaxfuse._model.model import ContinuousModel, DiscreteModel, Model
from jaxfuse._model.nonlinear import NonlinearModel
from jaxfuse._model.prior import Prior
from jaxfuse._paper.allpass import AllPass, allpass
from jaxfuse._paper.balance import balance
from jaxfuse._paper.reverse import BackwardModel, reverse
from jaxfuse._read.read import read
from jaxfuse._record.ragged import stack_records
from jaxfuse._record.record import Record

if _typing.TYPE_CHECKING:
    from jaxfuse import plot as plot
else:

    def __getattr__(name: str) -> object:
        if name == "plot":  # On first use, since matplotlib is slow to import.
            return _importlib.import_module("jaxfuse.plot")
        raise AttributeError(f"module 'jaxfuse' has no attribute {name!r}")


__all__ = [
    "AllPass",
    "ApproximateEstimate",
    "ApproximateImputed",
    "BackwardEstimate",
    "BackwardModel",
    "Between",
    "ContinuousModel",
    "Diagnostics",
    "DiscreteModel",
    "EMFit",
    "Estimate",
    "Filled",
    "FilledFleet",
    "Filler",
    "FilterState",
    "Fit",
    "Forecast",
    "ForwardEstimate",
    "FrequencyResponse",
    "FusedEstimate",
    "GeneralisedModel",
    "HeldOut",
    "Identified",
    "Imputed",
    "Model",
    "NonlinearModel",
    "OrderEvidence",
    "Positive",
    "Prior",
    "Record",
    "SmoothedNoises",
    "Standardised",
    "allpass",
    "backward_filter",
    "balance",
    "compare",
    "diagnose",
    "em",
    "engine",
    "families",
    "fill",
    "fit",
    "forecast",
    "forward_filter",
    "fuse",
    "identify",
    "impute",
    "learn",
    "log_likelihood",
    "models",
    "read",
    "reverse",
    "sample",
    "simulate",
    "smooth",
    "smooth_noises",
    "stack_records",
]

_pickles.publish(__name__)
_pickles.serve_stored_paths()
