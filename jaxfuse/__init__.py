"""Recover the state of a linear stochastic system from a record with gaps."""

import importlib as _importlib
import typing as _typing

from jaxfuse import models as models
from jaxfuse._balanced.allpass import AllPass as AllPass
from jaxfuse._balanced.allpass import allpass as allpass
from jaxfuse._balanced.balance import balance as balance
from jaxfuse._balanced.reverse import BackwardModel as BackwardModel
from jaxfuse._balanced.reverse import reverse as reverse
from jaxfuse._estimate import Estimate as Estimate
from jaxfuse._filter_state import FilterState as FilterState
from jaxfuse._filters import BackwardEstimate as BackwardEstimate
from jaxfuse._filters import ForwardEstimate as ForwardEstimate
from jaxfuse._filters import backward_filter as backward_filter
from jaxfuse._filters import forward_filter as forward_filter
from jaxfuse._fuse import FusedEstimate as FusedEstimate
from jaxfuse._fuse import fuse as fuse
from jaxfuse._identify.diagnostics import Diagnostics as Diagnostics
from jaxfuse._identify.diagnostics import diagnose as diagnose
from jaxfuse._identify.fit import fit as fit
from jaxfuse._identify.held_out import HeldOut as HeldOut
from jaxfuse._identify.parameters import Between as Between
from jaxfuse._identify.parameters import Positive as Positive
from jaxfuse._identify.result import Fit as Fit
from jaxfuse._impute import Imputed as Imputed
from jaxfuse._impute import impute as impute
from jaxfuse._model import ContinuousModel as ContinuousModel
from jaxfuse._model import DiscreteModel as DiscreteModel
from jaxfuse._prior import Prior as Prior
from jaxfuse._ragged import stack_records as stack_records
from jaxfuse._record import Record as Record
from jaxfuse._sample import sample as sample
from jaxfuse._simulate import simulate as simulate
from jaxfuse._smooth import log_likelihood as log_likelihood
from jaxfuse._smooth import smooth as smooth

if _typing.TYPE_CHECKING:
    from jaxfuse import plot as plot
else:

    def __getattr__(name: str) -> _typing.Any:
        if name == "plot":  # On first use, since matplotlib is slow to import.
            return _importlib.import_module("jaxfuse.plot")
        raise AttributeError(f"module 'jaxfuse' has no attribute {name!r}")
