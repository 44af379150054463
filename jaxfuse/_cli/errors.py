"""What the command says of an error, and its exit status."""

import traceback

from jaxfuse._base.errors import is_deliberate


def describe(error: Exception) -> tuple[int, str]:
    """The exit status for an error, and what to tell the user."""
    if isinstance(error, OSError) and error.filename:
        return 1, f"jaxfuse: error: {error.filename}: {error.strerror}."
    if isinstance(error, MemoryError):
        return 1, "jaxfuse: error: out of memory. Take fewer rows or columns at once."
    if isinstance(error, OSError) or is_deliberate(error):
        return 1, f"jaxfuse: error: {error}"
    return (
        70,
        (  # The usual status for a fault in the software: EX_SOFTWARE.
            "".join(traceback.format_exception(error))
            + "jaxfuse: internal error. This is a bug in jaxfuse, and not a fault in your file or "
            "flags. Please report it with the lines above."
        ),
    )
