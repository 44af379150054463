"""Recover the state of a linear stochastic system from a record with gaps."""

import importlib as _importlib
import typing as _typing

from jaxfuse import models as models
from jaxfuse._estimate.filter_state import FilterState as FilterState
from jaxfuse._estimate.filters import BackwardEstimate as BackwardEstimate
from jaxfuse._estimate.filters import ForwardEstimate as ForwardEstimate
from jaxfuse._estimate.filters import backward_filter as backward_filter
from jaxfuse._estimate.filters import forward_filter as forward_filter
from jaxfuse._estimate.fuse import FusedEstimate as FusedEstimate
from jaxfuse._estimate.fuse import fuse as fuse
from jaxfuse._estimate.impute import Imputed as Imputed
from jaxfuse._estimate.impute import impute as impute
from jaxfuse._estimate.result import Estimate as Estimate
from jaxfuse._estimate.sample import sample as sample
from jaxfuse._estimate.simulate import simulate as simulate
from jaxfuse._estimate.smooth import log_likelihood as log_likelihood
from jaxfuse._estimate.smooth import smooth as smooth
from jaxfuse._identify.diagnostics import Diagnostics as Diagnostics
from jaxfuse._identify.diagnostics import diagnose as diagnose
from jaxfuse._identify.fit import fit as fit
from jaxfuse._identify.held_out import HeldOut as HeldOut
from jaxfuse._identify.parameters import Between as Between
from jaxfuse._identify.parameters import Positive as Positive
from jaxfuse._identify.result import Fit as Fit
from jaxfuse._model.model import ContinuousModel as ContinuousModel
from jaxfuse._model.model import DiscreteModel as DiscreteModel
from jaxfuse._model.prior import Prior as Prior
from jaxfuse._paper.allpass import AllPass as AllPass
from jaxfuse._paper.allpass import allpass as allpass
from jaxfuse._paper.balance import balance as balance
from jaxfuse._paper.reverse import BackwardModel as BackwardModel
from jaxfuse._paper.reverse import reverse as reverse
from jaxfuse._record.ragged import stack_records as stack_records
from jaxfuse._record.record import Record as Record

if _typing.TYPE_CHECKING:
    from jaxfuse import plot as plot
else:

    def __getattr__(name: str) -> _typing.Any:
        if name == "plot":  # On first use, since matplotlib is slow to import.
            return _importlib.import_module("jaxfuse.plot")
        raise AttributeError(f"module 'jaxfuse' has no attribute {name!r}")
