"""Time jaxfuse beside its peers: python benchmarks/speed.py [WORKLOAD ...].

Everything is float64 and goes through the public API. Each workload runs in a fresh process, where
the contenders take turns and each one's best time counts. dynamax's first call gets a process of
its own, since whoever comes first also warms up JAX and its compiler.
"""

import argparse
import json
import platform
import subprocess
import sys
import time
from functools import partial
from pathlib import Path

import jax
import numpy as np

jax.config.update("jax_enable_x64", True)
jax.config.update("jax_enable_compilation_cache", False)

from workloads import WORKLOADS  # noqa: E402

ROUNDS, PATIENCE = 9, 3.0  # A contender stops taking turns after this many seconds.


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


def copying(record, result):
    """Read the input once and write an output of the right size once."""
    size = sum(leaf.size for leaf in jax.tree.leaves(result))
    copy = jax.jit(lambda arrays: jax.numpy.full(size, sum(array.sum() for array in arrays)))
    arrays = [record.values] + ([] if record.clock is None else [record.clock.steps])
    return lambda: copy(arrays)


def measure(name):
    workload = WORKLOADS[name][0]()
    building, record = min((timed(workload.record) for _ in range(3)), key=lambda pair: pair[0])
    calls = {"jaxfuse": lambda: workload.ours(record)}
    calls |= {peer: build() for peer, build in workload.peers.items()}
    first, differences, ours = {}, {}, None
    for who, call in calls.items():
        first[who], result = timed(call)
        if ours is None:
            ours = result
        else:
            differences[who] = float(disagreement(ours, result))
            if not differences[who] < workload.tolerance:
                sys.exit(f"{name}: {who} differs from jaxfuse by {differences[who]:.1e}")
    calls["copy"], calls["jit"] = copying(record, ours), partial(jax.jit(workload.ours), record)
    if not disagreement(ours, calls["jit"]()) < workload.tolerance:
        sys.exit(f"{name}: jaxfuse gives another answer under jit")
    times = {who: [] for who in calls}
    for _ in range(ROUNDS):
        for who, call in calls.items():
            if sum(times[who]) < PATIENCE:
                times[who].append(timed(call)[0])
    warm = {who: 1e9 * min(seconds) / workload.rows for who, seconds in times.items()}
    building = 1e9 * building / workload.rows
    return {"warm": warm, "first": first, "record": building, "differences": differences}


def first_of_dynamax(name):
    build = WORKLOADS[name][0]().peers.get("dynamax")
    return {} if build is None else {"dynamax": timed(build())[0]}


def in_a_fresh_process(task, name):
    command = [sys.executable, __file__, "--child", task, name]
    output = subprocess.run(command, stdout=subprocess.PIPE, check=True, timeout=900).stdout
    return json.loads(output.splitlines()[-1])


def fastest_peer(result):
    return min(result["differences"], key=result["warm"].get, default=None)


def table(results):
    lines = [
        "| workload | jaxfuse | fastest peer | speed-up | target | in `jit` | copy | `Record` "
        "| first call | dynamax's | difference |",
        "| --- " * 11 + "|",
    ]
    for name, result in results.items():
        warm, first, peer = result["warm"], result["first"], fastest_peer(result)
        cells = [
            f"`{name}`",
            f"{warm['jaxfuse']:,.0f}",
            f"{peer} {warm[peer]:,.0f}" if peer else "",
            f"{warm[peer] / warm['jaxfuse']:.2f}×" if peer else "",
            f"{WORKLOADS[name][1]}×" if peer else "",
            f"{warm['jit']:,.0f}",
            f"{warm['copy']:,.1f}",
            f"{result['record']:,.0f}",
            f"{first['jaxfuse']:.1f} s",
            f"{first['dynamax']:.1f} s" if "dynamax" in first else "",
            f"{max(result['differences'].values()):.0e}" if peer else "",
        ]
        lines.append("| " + " | ".join(cells) + " |")
    return "\n".join(lines)


def draw(results, path):
    from matplotlib.figure import Figure

    peers = {name: fastest_peer(result) for name, result in results.items() if fastest_peer(result)}
    ratios = [results[n]["warm"][peer] / results[n]["warm"]["jaxfuse"] for n, peer in peers.items()]
    labels = [f"{name}\n({peer})" for name, peer in peers.items()]
    figure = Figure(figsize=(8.5, 3.2), layout="constrained")
    axes = figure.subplots()
    bars = axes.bar(labels, np.subtract(ratios, 1), bottom=1, color="#3274a1")
    axes.bar_label(bars, [f"{ratio:.1f}×" for ratio in ratios], padding=2)
    axes.axhline(1, color="black", linewidth=0.8)
    axes.set(yscale="log", ylabel="speed-up over the fastest peer")
    axes.set_ylim(min(0.8, 0.6 * min(ratios)), 1.6 * max(ratios))
    axes.yaxis.set_major_formatter("{x:g}×")
    axes.tick_params(axis="x", labelsize=8.5)
    figure.savefig(path, dpi=110)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("workloads", nargs="*", help=", ".join(WORKLOADS))
    parser.add_argument("--child", help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    if unknown := set(arguments.workloads) - set(WORKLOADS):
        parser.error(f"no such workload: {', '.join(unknown)}")
    if arguments.child:
        task = {"measure": measure, "first": first_of_dynamax}[arguments.child]
        print(json.dumps(task(arguments.workloads[0])))
        return
    results = {}
    for name in arguments.workloads or WORKLOADS:
        print(f"{name} ...", file=sys.stderr)
        results[name] = in_a_fresh_process("measure", name)
        results[name]["first"] |= in_a_fresh_process("first", name)
    print(f"Python {platform.python_version()}, jax {jax.__version__}, {jax.default_backend()}.")
    print(f"Nanoseconds for one row of one path, unless in seconds.\n\n{table(results)}")
    if any(map(fastest_peer, results.values())):
        path = Path(__file__).with_name("results") / "speed.png"
        path.parent.mkdir(exist_ok=True)
        draw(results, path)
        print(f"\nThe plot is in {path.relative_to(Path(__file__).parents[1])}.")


if __name__ == "__main__":
    main()
