"""The figure of the diagnostics."""

from statistics import NormalDist

import numpy as np
from matplotlib.figure import Figure

POINTS = 2000  # The most quantiles that are drawn.
_WITHIN_95 = NormalDist().inv_cdf(0.975)  # 95% of a standard normal lies within ± this.


def draw(
    times: np.ndarray,
    innovations: np.ndarray,
    correlations: np.ndarray,
    white: float | np.ndarray,
    normal: float | np.ndarray,
) -> Figure:
    """Four panels for one channel. `white` and `normal` are the p-values of the two tests."""
    from matplotlib import pyplot as plt

    seen = innovations[~np.isnan(innovations)]
    if len(seen) < 2:
        raise ValueError("channel has fewer than two innovations, so there is nothing to draw.")
    figure, ((series, memory), (histogram, quantiles)) = plt.subplots(
        2, 2, figsize=(10, 6.5), layout="constrained"
    )
    band = {"color": "0.9", "zorder": 0}
    series.plot(times, innovations, ".", markersize=3, rasterized=len(seen) > 10 * POINTS)
    series.axhspan(-_WITHIN_95, _WITHIN_95, **band)
    series.set(title="Standardised innovations, with the 95% band", xlabel="time")

    memory.bar(np.arange(1, len(correlations) + 1), correlations, width=0.4)
    memory.axhspan(-_WITHIN_95 / np.sqrt(len(seen)), _WITHIN_95 / np.sqrt(len(seen)), **band)
    memory.set(title=f"Autocorrelation: Ljung-Box p = {white:.2g}", xlabel="lag, in readings")
    memory.locator_params(axis="x", integer=True)

    standard, grid = NormalDist(), np.linspace(-4, 4, 161)
    histogram.hist(seen, bins=int(np.clip(np.sqrt(len(seen)), 5, 60)), density=True, alpha=0.6)
    histogram.plot(grid, [standard.pdf(x) for x in grid], color="0.2")
    histogram.set(title="Histogram, with the standard normal", xlabel="innovation")

    ranks = np.unique(np.linspace(0, len(seen) - 1, POINTS).round().astype(int))
    expected = [standard.inv_cdf((rank + 0.5) / len(seen)) for rank in ranks]
    quantiles.plot(expected, np.sort(seen)[ranks], ".", markersize=3)
    quantiles.axline((0, 0), slope=1, color="0.2", linewidth=1)
    quantiles.set(
        title=f"Quantiles: Jarque-Bera p = {normal:.2g}", xlabel="normal", ylabel="innovation"
    )
    return figure
