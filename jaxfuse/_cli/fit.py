"""`jaxfuse fit`: from a logger's file to a model file."""

import argparse
from functools import partial

from jaxfuse._cli import flags


def add_parser(subparsers: "argparse._SubParsersAction[argparse.ArgumentParser]") -> None:
    parser = subparsers.add_parser(
        "fit",
        help="learn a model of some columns of a file, and save it",
        usage="%(prog)s FILE (--total COL | --increment COL | --sample COL)... [options]",
        description="Learn the model that `jaxfuse smooth` would, and write it as JSON "
        "for its --model.",
        epilog="example: jaxfuse fit meter.csv --total volume -o model.json",
        allow_abbrev=False,
    )
    parser.add_argument(
        "-o", "--output", metavar="MODEL.json", help="where to write (default: standard output)"
    )
    flags.add_learning_flags(parser)
    flags.add_table_flags(parser)
    parser.set_defaults(run=partial(run, parser))


def run(parser: argparse.ArgumentParser, arguments: argparse.Namespace) -> None:
    flags.require_columns(parser, arguments)
    flags.check_outputs({"the input": arguments.file}, {"-o": arguments.output})
    from jaxfuse._cli.fill import fit_file

    fit_file(arguments)
