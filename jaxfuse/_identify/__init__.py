"""Identify a model from a record alone, and fit one by EM.

`identify` goes down this list: `scaled` takes the units out, `refusals` checks what is left,
`starts` makes subspace estimates, `orders` and `simulation` climb from them, and `export` puts the
units back.
"""

from jaxfuse._identify.black_box import identify
from jaxfuse._identify.em_fit import EMFit, em
from jaxfuse._identify.identified import Identified, OrderEvidence
from jaxfuse._identify.response import FrequencyResponse

__all__ = [
    "EMFit",
    "FrequencyResponse",
    "Identified",
    "OrderEvidence",
    "em",
    "identify",
]
