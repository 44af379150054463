"""`jaxfuse smooth`: from a logger's file to filled gaps."""

import argparse
from functools import partial
from pathlib import Path

from jaxfuse._cli import flags

_PICTURES = (".png", ".svg", ".pdf", ".jpg", ".jpeg")


def add_parser(subparsers: "argparse._SubParsersAction[argparse.ArgumentParser]") -> None:
    parser = subparsers.add_parser(
        "smooth",
        help="fill the gaps in a file",
        usage="%(prog)s FILE (--total COL | --increment COL | --sample COL)... [options]",
        description="Fill the gaps in some columns of a file, and write them as CSV with their "
        "bands. A report goes to standard error.",
        epilog="example: jaxfuse smooth meter.csv --total volume --every 1h -o filled.csv",
        allow_abbrev=False,
    )
    add = parser.add_argument
    add("-o", "--output", metavar="OUT.csv", help="where to write (default: standard output)")
    add("--plot", metavar="OUT.png", help="also draw the result, as PNG, SVG, PDF or JPEG")
    add("--every", type=flags.grid_step, metavar="STEP", help="write a grid: 15min, 1h, month")
    add("--longest", type=flags.duration, metavar="STEP", help="leave longer gaps empty")
    add("--by", metavar="COL", help="fill each meter of a long table, which this column names")
    add("--model", metavar="FILE", help="a model file (default: learn a model from the file)")
    add("--level", type=float, default=0.95, metavar="P", help="of the band (default: 0.95)")
    flags.add_learning_flags(parser)
    flags.add_table_flags(parser)
    parser.set_defaults(run=partial(run, parser))


def run(parser: argparse.ArgumentParser, arguments: argparse.Namespace) -> None:
    flags.require_columns(parser, arguments)
    if arguments.plot is not None and Path(arguments.plot).suffix.lower() not in _PICTURES:
        parser.error(f"--plot needs a name that ends in {', '.join(_PICTURES)}")
    if not 0 < arguments.level < 1:
        parser.error("--level needs a probability, such as 0.95")
    for flag in ("period", "angle", "by"):
        if getattr(arguments, flag) and arguments.model is not None:
            parser.error(f"--{flag} says what to learn, so it has no effect with --model")
    if arguments.by and arguments.plot:
        parser.error("--plot draws one meter. Pick it with --where, in place of --by")
    flags.check_outputs(
        {"the input": arguments.file, "the model": arguments.model},
        {"-o": arguments.output, "--plot": arguments.plot},
    )
    from jaxfuse._cli.fill import fill_file

    fill_file(arguments)
