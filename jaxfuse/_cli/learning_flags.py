"""The flags that say what to learn, which `smooth` and `fit` share."""

import argparse

from jaxfuse._cli import flags


def add_learning_flags(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("the model").add_argument
    add(
        "--period",
        action="append",
        type=flags.duration,
        metavar="STEP",
        help="another period to learn, such as 12.42h",
    )
    add(
        "--bounds",
        action="append",
        type=_bounds,
        metavar="[COL=]LOW:HIGH",
        help="of fills and bands; an empty end is open, and none lifts both",
    )
    add(
        "--drop-outliers",
        dest="outliers",
        action="store_const",
        const="drop",
        default="flag",
        help="treat suspect readings as gaps",
    )


def _bounds(text: str) -> tuple[str, tuple[float | None, float | None]]:
    name, _, pair = text.rpartition("=")
    try:
        ends = ["", ""] if pair.strip().lower() == "none" else pair.split(":")
        low, high = (float(end) if end.strip() else None for end in ends)
    except ValueError:
        raise argparse.ArgumentTypeError(
            f"{text!r} is not of the form humidity=0:100, flow=0: or none."
        ) from None
    return name.strip(), (low, high)
