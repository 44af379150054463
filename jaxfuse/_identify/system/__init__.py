"""Identify a model from a record alone, and fit one by EM.

`identify` goes down this list: `scaled` takes the units out, `refusals` checks what is left,
`starts` makes subspace estimates, `orders` and `simulation` climb from them, and `export` puts the
units back.
"""

from jaxfuse._identify.system.black_box import identify
from jaxfuse._identify.system.em_fit import EMFit, em
from jaxfuse._identify.system.identified import Identified, OrderEvidence
from jaxfuse._identify.system.noises import SmoothedNoises, smooth_noises
from jaxfuse._identify.system.response import FrequencyResponse

__all__ = [
    "EMFit",
    "FrequencyResponse",
    "Identified",
    "OrderEvidence",
    "SmoothedNoises",
    "em",
    "identify",
    "smooth_noises",
]
