"""Learn a model from a table, and fill the table's gaps with it.

`study` has the steps in order. A table becomes a `sheet`; `train` fits each column's `profile` and
the `blocks` of the residuals; `validate` calibrates the `bands`; and `infer` applies the `lesson`.
"""

from jaxfuse._learn.filler import Filler, fill, learn
from jaxfuse._learn.output.filled import Filled
from jaxfuse._learn.output.parts import Standardised

__all__ = ["Filled", "Filler", "Standardised", "fill", "learn"]
