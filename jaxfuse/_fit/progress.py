"""One line on the terminal that shows how a long fit is going."""

import contextlib
import sys
import threading
import time
from collections.abc import Iterator
from typing import SupportsFloat, SupportsInt

DELAY, PERIOD = 2.0, 0.25  # Seconds before the line first shows, and between updates.

_latest = {"text": ""}  # The search writes here, and the thread that draws the line reads it.


def report_step(steps: SupportsInt, loss: SupportsFloat) -> None:
    report_stage(f"step {int(steps)}, loss {float(loss):.8g}")


def report_stage(stage: str) -> None:
    _latest["text"] = stage


@contextlib.contextmanager
def showing(wanted: bool, label: str = "jaxfuse") -> Iterator[None]:
    """Keep the line up to date while the body runs, then clear it."""
    if not wanted:
        yield
        return
    finished, began = threading.Event(), time.monotonic()

    def draw() -> None:
        width = 0
        while not finished.wait(PERIOD if width else DELAY):
            line = f"{label}: {_latest['text']} ({time.monotonic() - began:.0f} s)"
            width = max(width, len(line))
            print(f"\r{line:{width}}", end="", file=sys.stderr, flush=True)
        if width:
            print(f"\r{'':{width}}\r", end="", file=sys.stderr, flush=True)

    report_stage("compiling")
    thread = threading.Thread(target=draw, daemon=True)
    thread.start()
    try:
        yield
    finally:
        finished.set()
        thread.join()
