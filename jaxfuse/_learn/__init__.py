"""Learn a model from a table, and fill the table's gaps with it.

`study` has the steps in order. A table becomes a `sheet`, and `screen` takes out its bad readings;
`train` fits each column's `profile` and the `blocks` of the residuals; `validate` calibrates the
`bands`; and `infer` applies the `lesson`. `fleet` does all that for each of many meters.
"""

from jaxfuse._learn.filler import Filled, Filler
from jaxfuse._learn.fleet.fleet import FilledFleet
from jaxfuse._learn.functions import fill, learn
from jaxfuse._learn.output.parts import Standardised

__all__ = ["Filled", "FilledFleet", "Filler", "Standardised", "fill", "learn"]
