"""Time jaxfuse beside its peers: python benchmarks/speed.py [WORKLOAD ...].

Everything is float64 and goes through the public API. The contenders take turns in one process,
and each one's best time counts. A wrong answer stops the run, however fast it came.
"""

import argparse
import platform
import sys
import time
from pathlib import Path
from typing import NamedTuple

import jax
import numpy as np

jax.config.update("jax_enable_x64", True)
jax.config.update("jax_enable_compilation_cache", False)

from workloads import CURVES, WORKLOADS  # noqa: E402

ROUNDS, PATIENCE = 25, 0.6  # After two turns, a contender stops once it has had this many seconds.


class Result(NamedTuple):
    nanoseconds: float  # For one row of one path.
    peer: str | None  # The fastest.
    speed_up: float
    first_call: float  # In seconds.
    first_call_ratio: float  # Over dynamax's.
    difference: float


def timed(call):
    start = time.perf_counter()
    result = jax.block_until_ready(call())
    return time.perf_counter() - start, result


def disagreement(ours, theirs):
    """The largest difference, relative to the size of each array."""
    if isinstance(ours, tuple):
        return np.max([disagreement(a, b) for a, b in zip(ours, theirs, strict=True)])
    theirs = np.asarray(theirs)
    return np.abs(np.asarray(ours) - theirs).max() / np.abs(theirs).max()


def measure(name):
    workload = WORKLOADS[name]()
    record = workload.record()
    calls = {peer: build() for peer, build in workload.peers.items()}
    calls["jaxfuse"] = lambda: workload.ours(record)
    first = {who: timed(call) for who, call in calls.items()}
    differences = [disagreement(first["jaxfuse"][1], first[peer][1]) for peer in workload.peers]
    if not all(difference < workload.tolerance for difference in differences):
        sys.exit(f"{name}: a peer differs from jaxfuse by {max(differences):.1e}")
    first, times = {who: pair[0] for who, pair in first.items()}, {who: [] for who in calls}
    for turn in range(ROUNDS):
        for who, call in calls.items():
            if (turn < 2 and first[who] < 4) or sum(times[who]) < PATIENCE:
                times[who].append(timed(call)[0])
    best = {who: min(seconds) for who, seconds in times.items()}
    peer = min(workload.peers, key=best.get, default=None)
    return Result(
        1e9 * best["jaxfuse"] / workload.rows,
        peer,
        best.get(peer, np.nan) / best["jaxfuse"],
        first["jaxfuse"],
        first["jaxfuse"] / first.get("dynamax", np.nan),
        max(differences, default=np.nan),
    )


def line(name, result):
    cells = [
        f"`{name}`",
        f"{result.nanoseconds:,.0f}",
        result.peer or "",
        f"{result.speed_up:.3g}×",
        f"{result.first_call:.1f} s",
        f"{result.first_call_ratio:.1f}×",
    ]
    return "| " + " | ".join("" if "nan" in cell else cell for cell in cells) + " |"


def draw(results, path):
    from matplotlib.figure import Figure

    figure = Figure(figsize=(7.5, 3.8), layout="constrained")
    axes = figure.subplots()
    for label, names in CURVES.items():
        points = [(n, results[name].speed_up) for n, name in names.items() if name in results]
        axes.plot(*zip(*points, strict=True), "o-", label=label)
    axes.axhline(1, color="black", linewidth=0.8)
    axes.set(xscale="log", yscale="log", xlabel="states", ylabel="speed-up over the fastest peer")
    axes.set_xticks([2, 4, 8, 16, 32, 64, 100], minor=False)
    axes.xaxis.set_major_formatter("{x:g}")
    axes.yaxis.set_major_formatter("{x:g}×")
    axes.legend(frameon=False)
    figure.savefig(path, dpi=110)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("workloads", nargs="*", help=", ".join(WORKLOADS))
    names = parser.parse_args().workloads
    if unknown := set(names) - set(WORKLOADS):
        parser.error(f"no such workload: {', '.join(unknown)}")
    print(f"Python {platform.python_version()}, jax {jax.__version__}, {jax.default_backend()}.\n")
    print("| workload | ns a row | fastest peer | speed-up | first call | over dynamax's |")
    print("| --- " * 6 + "|")
    results = {}
    for name in names or WORKLOADS:
        results[name] = measure(name)
        print(line(name, results[name]), flush=True)
    ratios, differences = np.array([result[-2:] for result in results.values()]).T
    if not np.isnan(ratios).all():
        print(f"\nThe median first call takes {np.nanmedian(ratios):.2f} times dynamax's.")
        print(f"The largest difference from a peer is {np.nanmax(differences):.0e}.")
    if not names:
        path = Path(__file__).with_name("results") / "speed.png"
        path.parent.mkdir(exist_ok=True)
        draw(results, path)
        print(f"The plot is in {path.relative_to(Path(__file__).parents[1])}.")


if __name__ == "__main__":
    main()
