"""Tell a mistake in the user's input from a bug. Both can arrive as a `ValueError`."""

import contextlib
import dis
from collections.abc import Generator


def is_deliberate(error: BaseException) -> bool:
    """Whether this is a `ValueError` from a `raise` statement of jaxfuse's own.

    An accident, such as `float("x")`, stops at some other instruction, and an error of a dependency
    stops in that dependency's code.
    """
    last = error.__traceback__
    while last and last.tb_next:
        last = last.tb_next
    if last is None or not isinstance(error, ValueError):
        return False
    package = last.tb_frame.f_globals.get("__name__", "").partition(".")[0]
    instruction = dis.opname[last.tb_frame.f_code.co_code[last.tb_lasti]]
    return package == "jaxfuse" and instruction == "RAISE_VARARGS"


@contextlib.contextmanager
def reworded(before: str = "", after: str = "") -> Generator[None, None, None]:
    """Add to the message of a deliberate error, and let a bug pass as it is."""
    try:
        yield
    except ValueError as error:
        if not is_deliberate(error):
            raise
        raise ValueError(f"{before}{error}{after}") from None
