"""`jaxfuse demo`: the paper's example, in figures and in numbers."""

import argparse
import sys
from pathlib import Path
from statistics import NormalDist
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Float, PRNGKeyArray

from jaxfuse._estimate.filters import backward_filter, forward_filter
from jaxfuse._estimate.fuse import fuse
from jaxfuse._estimate.simulate import simulate
from jaxfuse._estimate.smooth import smooth
from jaxfuse._record.record import Record
from jaxfuse.models import PaperExample

TIMES = np.arange(4501) / 100  # The paper's: from 0 to 45 in steps of 0.01.
EDGES = np.cumsum(np.arange(10))  # Interval i has length i, and the even ones are gaps.
IN_GAP: Bool[np.ndarray, " rows"] = np.asarray(
    ((TIMES[:, None] > EDGES[1:-1:2]) & (TIMES[:, None] < EDGES[2::2])).any(1)
)
PATHS = 1000  # Enough to measure a coverage to a few tenths of a percent.
BATCH = 100  # Paths in memory at once.
ESTIMATORS: tuple[str, ...] = ("forward_filter", "backward_filter", "fuse", "smooth")


class Batch(NamedTuple):
    """True states, the output without its gaps, and each estimator's means and deviations."""

    states: np.ndarray
    output: np.ndarray
    estimates: dict[str, tuple[np.ndarray, np.ndarray]]


def add_parser(subparsers: "argparse._SubParsersAction[argparse.ArgumentParser]") -> None:
    """Add the command and its flags."""
    parser = subparsers.add_parser(
        "demo",
        help="run the paper's example",
        description="Simulate the example of Georgiou and Lindquist, draw five figures, and print "
        f"each estimator's RMS error and coverage over {PATHS} paths.",
    )
    parser.add_argument(
        "-o",
        "--output",
        metavar="DIR",
        type=Path,
        default=Path("jaxfuse-demo"),
        help="the folder for the figures (default: %(default)s)",
    )
    parser.set_defaults(run=run)


def run(arguments: argparse.Namespace) -> None:
    """Draw the first path, and print the scores over all of them."""
    from jaxfuse._cli.demo_figures import SamplePath, write_figures

    folder = arguments.output
    if folder.exists() and not folder.is_dir():
        raise ValueError(f"{folder} is not a folder. Give -o a folder for the figures.")
    folder.mkdir(parents=True, exist_ok=True)
    print(f"Simulating and estimating {PATHS} paths of {len(TIMES)} rows...", file=sys.stderr)
    scores = []
    for key in jax.random.split(jax.random.key(0), PATHS // BATCH):
        batch = run_batch(key)
        if not scores:
            for path in write_figures(folder, SamplePath(TIMES, IN_GAP, *first_path(batch))):
                print(f"Wrote {path}", file=sys.stderr)
        scores.append([score_batch(batch.states, *pair) for pair in batch.estimates.values()])
    print(report(dict(zip(ESTIMATORS, np.mean(scores, 0), strict=True))))


def run_batch(key: PRNGKeyArray) -> Batch:
    """Simulate some paths, and run each estimator on them."""
    model = PaperExample(restoring=0.3, friction=0.7, sigma=1.0, noise=1.0)()
    states, whole = simulate(model, TIMES, key, paths=BATCH, kind="total")
    record = Record(whole.values, TIMES, kind="total", observed=~IN_GAP[:, None])
    forward, backward = forward_filter(model, record), backward_filter(model, record)
    results = (forward, backward, fuse(forward, backward), smooth(model, record))
    pairs = [(np.asarray(result.mean), np.asarray(result.std)) for result in results]
    estimates = dict(zip(ESTIMATORS, pairs, strict=True))
    return Batch(np.asarray(states), np.asarray(whole.values)[..., 0], estimates)


def first_path(batch: Batch) -> Batch:
    """The same arrays, without their axis of paths."""
    return jax.tree.map(lambda array: array[0], batch)


def score_batch(
    states: Float[np.ndarray, "paths rows n"],
    mean: Float[np.ndarray, "paths rows n"],
    std: Float[np.ndarray, "paths rows n"],
) -> Float[np.ndarray, "3 n"]:
    """For each state: the mean square error, the same in the gaps, and the band's coverage."""
    squares = ((mean - states) ** 2).mean(0)
    covered = np.abs(mean - states) <= NormalDist().inv_cdf(0.975) * std
    return np.array([squares.mean(0), squares[IN_GAP].mean(0), covered.mean((0, 1))])


def report(scores: dict[str, np.ndarray]) -> str:
    """The table of each estimator's `score_batch`."""
    titles = ("RMS error", "RMS in the gaps", "95% coverage")
    lines = [
        f"{f'{PATHS} paths':<16}" + "".join(f"{title:>18}" for title in titles),
        f"{'':<16}" + f"{'x1':>11}{'x2':>7}" * len(titles),
    ]
    for name, (everywhere, in_gaps, coverage) in scores.items():
        errors = "".join("{:11.3f}{:7.3f}".format(*np.sqrt(part)) for part in (everywhere, in_gaps))
        lines.append(f"{name:<16}{errors}" + "{:11.1%}{:7.1%}".format(*coverage))
    return "\n".join(lines)
