"""All that a filler has learned, as plain data."""

from collections.abc import Hashable
from typing import NamedTuple

from jaxfuse._base.pickles import storable
from jaxfuse._base.types import Kind
from jaxfuse._learn.model.blocks import Cluster
from jaxfuse._learn.model.calibration import Calibration
from jaxfuse._learn.model.profile import Profile
from jaxfuse._learn.table.screening import Screening


@storable
class Scorecard(NamedTuple):
    """How a column was filled in stretches that were hidden from its own record."""

    stretches: int
    readings: int
    error: float  # Root mean square. For a total it is that of the rise from reading to reading.
    line_error: float
    covered: float  # By a 95% band that was calibrated on other parts of the record.


@storable
class Habit(NamedTuple):
    """One column. For a total or an increment, the bounds and `peak` are amounts in one step."""

    name: Hashable
    kind: Kind
    profile: Profile
    low: float
    high: float
    bounded: bool  # Whether the user set the bounds, which then hold whatever is read.
    peak: float  # The largest value that was read.
    rounding: float  # The spacing of the readings, if they lie on a grid.
    calibration: Calibration = Calibration()
    score: Scorecard | None = None
    screening: Screening | None = None  # None in a file of version 2, which screened nothing.


@storable
class Lesson(NamedTuple):
    step: float  # The model's unit of time: in seconds if `timed`, and else in the index's numbers.
    timed: bool
    time_unit: str | None  # What a numeric index counts.
    zone: str | None
    habits: tuple[Habit, ...]
    clusters: tuple[Cluster, ...]  # A constant column is in none.
    inputs: tuple[Hashable, ...] = ()  # All that were offered.

    @property
    def used_inputs(self) -> tuple[Hashable, ...]:
        """Those that some column kept."""
        kept = {driver.name for habit in self.habits for driver in habit.profile.drivers}
        return tuple(name for name in self.inputs if name in kept)
