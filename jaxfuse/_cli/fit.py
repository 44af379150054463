"""`jaxfuse fit`: from a logger's file to a model file."""

import argparse
from functools import partial
from typing import Any

from jaxfuse._cli import flags


def add_parser(subparsers: Any) -> None:
    parser = subparsers.add_parser(
        "fit",
        help="fit a model to each column of a file, and save it",
        usage="%(prog)s FILE (--total COL | --increment COL | --sample COL)... [options]",
        description="Choose and fit the models that `jaxfuse smooth` would, and write them as JSON "
        "for its --model.",
        epilog="example: jaxfuse fit meter.csv --total volume -o model.json",
        allow_abbrev=False,
    )
    parser.add_argument(
        "-o", "--output", metavar="MODEL.json", help="where to write (default: standard output)"
    )
    flags.add_table_flags(parser)
    parser.set_defaults(run=partial(run, parser))


def run(parser: argparse.ArgumentParser, arguments: argparse.Namespace) -> None:
    flags.require_columns(parser, arguments)
    flags.check_outputs({"the input": arguments.file}, {"-o": arguments.output})
    from jaxfuse._cli import report
    from jaxfuse._cli.choose import fit_columns
    from jaxfuse._cli.files.model_file import ModelFile, dumps
    from jaxfuse._cli.series import read_series

    series = read_series(arguments)
    report.on_file(arguments, series)
    entries = [job.entry for job in fit_columns(series)]
    flags.write(arguments.output, [dumps(ModelFile(entries, series.timeline.unit)).encode()])
    report.on_writing(arguments.output)
