"""Figures: `estimate` draws a result, and `band` and `find_gaps` work on plain arrays."""

from jaxfuse._record.gaps import find_gaps
from jaxfuse.plot.draw import band
from jaxfuse.plot.estimates import estimate

__all__ = ["band", "estimate", "find_gaps"]
