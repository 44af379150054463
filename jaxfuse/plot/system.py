"""The figure of an identified model."""

from statistics import NormalDist
from typing import NamedTuple

import numpy as np
from jaxtyping import Complex, Float, Int
from matplotlib.axes import Axes
from matplotlib.figure import Figure, SubFigure

from jaxfuse._identify.response import FrequencyResponse
from jaxfuse.plot.draw import _escaped

BAND = NormalDist().inv_cdf(0.975)  # Standard errors on each side, for 95%.
WIDEST = 5.0  # The band is cut at this many e-folds of gain, so that the curve stays readable.


class Shown(NamedTuple):
    """What the figure takes from an `Identified`, and from one of its runs."""

    continuous: bool
    driven: bool
    simulates: bool
    poles: Complex[np.ndarray, " n"]
    orders: Int[np.ndarray, " tried"]
    bic: Float[np.ndarray, " tried"]
    response: FrequencyResponse
    names: list[str]
    fit_percent: Float[np.ndarray, " m"]
    times: Float[np.ndarray, " rows"]
    measured: Float[np.ndarray, "rows m"]
    modelled: Float[np.ndarray, "rows m"]


def draw_identified(found: Shown) -> Figure:
    """Poles and orders on top, and then a row for each output: its response, and its readings."""
    from matplotlib import pyplot as plt

    names = [_escaped(name) for name in found.names]
    figure = plt.figure(figsize=(13, 3.2 + 2.3 * len(names)), layout="constrained")
    grid = figure.add_gridspec(2, height_ratios=[3.2, 2.3 * len(names)])
    top, bottom = figure.add_subfigure(grid[0]), figure.add_subfigure(grid[1])
    poles, orders = top.subplots(1, 2)
    _draw_poles(poles, found)
    orders.plot(found.orders, found.bic - found.bic.min(), "o-")
    orders.axvline(len(found.poles), color="0.6", linestyle=":")
    orders.set(title="Evidence for the order", xlabel="order", ylabel="BIC over the best")
    orders.set_xticks(found.orders)
    _draw_outputs(bottom, found, names)
    return figure


def _draw_poles(ax: Axes, found: Shown) -> None:
    if found.continuous:
        ax.axvline(0, color="0.6")
    else:
        angles = np.linspace(0, 2 * np.pi, 200)
        ax.plot(np.cos(angles), np.sin(angles), color="0.6")
        ax.set_aspect("equal", "datalim")
    ax.plot(np.real(found.poles), np.imag(found.poles), "x", markersize=8, label="poles")
    ax.set(title="Poles, and the edge of stability", xlabel="real part", ylabel="imaginary part")


def _draw_outputs(figure: SubFigure, found: Shown, names: list[str]) -> None:
    driven, times, measured, modelled = found.driven, found.times, found.measured, found.modelled
    widths = [1, 1, 2] if driven else [1, 2]
    axes = figure.subplots(
        len(names), len(widths), sharex="col", squeeze=False, width_ratios=widths
    )
    frequencies, value, gain_std, phase_std = found.response
    word = "simulated" if found.simulates else "predicted"
    for j, (row, name, percent) in enumerate(zip(axes, names, found.fit_percent, strict=True)):
        for k, response in enumerate(value[:, j].T):
            gain, factor = np.abs(response), np.exp(np.minimum(BAND * gain_std[:, j, k], WIDEST))
            row[0].loglog(frequencies, gain, label=f"input {k}")
            row[0].fill_between(frequencies, gain / factor, gain * factor, alpha=0.25)
            if driven:
                phase = np.degrees(np.unwrap(np.angle(response)))
                margin = np.minimum(np.degrees(BAND * phase_std[:, j, k]), 180)
                row[1].semilogx(frequencies, phase)
                row[1].fill_between(frequencies, phase - margin, phase + margin, alpha=0.25)
        row[0].set_ylabel(name)
        row[-1].plot(times, measured[:, j], ".", color="0.5", markersize=2, label="measured")
        row[-1].plot(times, modelled[:, j], ".-", markersize=1, linewidth=1, label=word)
        row[-1].set_title(f"Measured and {word}: fit {percent:.1f}%")
    axes[0, 0].set_title(
        "Gain, with its 95% band" if driven else "Root spectrum, with its 95% band"
    )
    axes[0, -1].legend(loc="upper right", ncols=2)
    if driven:
        axes[0, 1].set_title("Phase, in degrees")
        axes[0, 0].legend()
    unit = "unit of time" if found.continuous else "row"
    for ax in axes[-1, :-1]:
        ax.set_xlabel(f"radians per {unit}")
    axes[-1, -1].set_xlabel("time" if found.continuous else "row")
