"""What screening remembers of a column, and the reasons for which it suspects a reading."""

import enum
from typing import Literal, NamedTuple, TypeAlias

from jaxfuse._base.pickles import storable

Cycle: TypeAlias = Literal["", "hour", "day", "24 hours", "week", "month", "year"]


class Reason(enum.IntEnum):
    """Why a reading is suspect. From `JUMP` on its value may be right, so it is never dropped."""

    NONE = 0
    CODE = enum.auto()
    SPIKE = enum.auto()
    ZEROS = enum.auto()
    STUCK = enum.auto()
    CATCH_UP = enum.auto()
    BLIP = enum.auto()
    TICK_BACK = enum.auto()
    JUMP = enum.auto()
    RESET = enum.auto()
    FAR_STAMP = enum.auto()


WORDS = ("", "code", "spike", "zeros", "stuck", "catch-up", "blip", "tick back")
WORDS += ("jump", "reset", "far stamp")


@storable
class Screening(NamedTuple):
    """What the table that was learned from showed, for a later one that is too short to tell."""

    codes: tuple[float, ...] = ()
    levels: tuple[float, ...] = ()  # At which the column rests, as a pump does at zero.
    turn: float = 0.0  # Of an angle, such as 360.
    cycle: Cycle = ""  # A total starts again once in each of these,
    phase: float = 0.0  # this far through it.
