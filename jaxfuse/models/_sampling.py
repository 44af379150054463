"""Put parts in continuous time on the rows of an evenly spaced record."""

import dataclasses

import jax
import numpy as np

from jaxfuse._base.pickles import storable
from jaxfuse._record.record import Record, require_record
from jaxfuse.models._blocks import FullSummand
from jaxfuse.models._part import Part

STEP = "row_step"  # The key of a `RowStep` in `params`.
UNEVEN = 0.01  # Times that label rows may be rounded by this share of a step.


@storable
@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class RowStep:
    """The time from one row to the next. It travels in `params`, where it is no leaf."""

    size: float

    def sampled(self, part: Part, own: FullSummand) -> FullSummand:
        """The part's matrices in discrete time. At the rows, the process is the same."""
        if part.time != "continuous":
            return own
        A, Q = part.transition(own, self.size)
        return own._replace(A=A, Q=Q)


def noted_step(parts: tuple[Part, ...], record: Record) -> dict[str, RowStep]:
    """What `params` must hold for the model to suit this record, which is usually nothing."""
    require_record(record)
    discrete = [part.name for part in parts if part.time == "discrete"]
    if not discrete and record.clock is not None and record.kind is not None:
        return {}
    if set(record.kind or ()) - {"sample"}:
        raise ValueError(
            f"{discrete[0]} is in discrete time, so it takes no totals or increments. Use CARMA, "
            "or take each row's amount as a sample."
            if discrete
            else "record needs times for its totals or increments. Row numbers will do."
        )
    if record.clock is None:
        return {} if discrete else {STEP: RowStep(1.0)}
    if not discrete:
        raise ValueError(
            "record needs times and a kind, or neither: Record(values, times, kind='sample'), or "
            "Record(values) for one unit of time a row."
        )
    if all(part.time != "continuous" for part in parts):
        return {}
    times = record.times
    steps = np.diff(times) if isinstance(times, np.ndarray) else np.zeros(0)
    if not steps.size or not np.ptp(steps) < UNEVEN * steps.mean():
        raise ValueError(
            f"{discrete[0]} takes one step a row, but the record's times are uneven or traced. For "
            "months, quarters or business days, leave kind and time_unit out of from_pandas: time "
            "then counts rows. For uneven times, use CARMA or OrnsteinUhlenbeck."
        )
    size = float(f"{steps.mean():.12g}")  # Without its rounding, so that records share programs.
    return {} if size == 1 else {STEP: RowStep(size)}
