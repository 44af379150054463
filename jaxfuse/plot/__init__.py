"""Figures: `estimate` draws a result, and `band` and `find_gaps` work on plain arrays."""

from jaxfuse.plot.draw import band, find_gaps
from jaxfuse.plot.estimates import estimate

__all__ = ["band", "estimate", "find_gaps"]
