"""A textbook smoother in 120-digit decimals, for problems too hard for the oracle's float64.

It takes a discrete problem with a given prior and a diagonal R, and shares no code with jaxfuse.
"""

import decimal
import math
from types import SimpleNamespace

import numpy as np

exactly = np.vectorize(decimal.Decimal, otypes=[object])


def smooth_exactly(p, rounded=True):
    """The problem may hold decimals already. So does the result, unless it is `rounded`."""
    with decimal.localcontext(prec=120):
        A, Q, C, R, P = (exactly(p[key]) for key in ("A", "Q", "C", "R", "cov"))
        x, eye = exactly(p.get("mean", np.zeros(len(A)))), exactly(np.eye(len(A)))
        squares, product, count, rows = 0, decimal.Decimal(1), 0, []
        for number, values in enumerate(p["values"]):
            if number:
                x, P = A @ x, A @ P @ A.T + Q
            updates = []
            for j in np.flatnonzero(~np.isnan(values)):
                shared, miss = P @ C[j], decimal.Decimal(values[j]) - C[j] @ x
                variance = C[j] @ shared + R[j, j]
                if variance > decimal.Decimal("1e-80"):  # Otherwise it was known already.
                    gain = shared / variance
                    x, P = x + gain * miss, P - np.outer(gain, shared)
                    squares, product = squares + miss**2 / variance, product * variance
                    updates.append((C[j], gain, variance, miss))
            count += len(updates)
            rows.append((x, P, updates))
        r, N, means, covs = 0 * x, 0 * P, [], []
        for x, P, updates in reversed(rows):
            means.append(x + P @ r)
            covs.append(P - P @ N @ P)
            for h, gain, variance, miss in reversed(updates):
                L = eye - np.outer(gain, h)
                r, N = L.T @ r + h * (miss / variance), L.T @ N @ L + np.outer(h, h) / variance
            r, N = A.T @ r, A.T @ N @ A
        likelihood = -(squares + product.ln() + decimal.Decimal(count * math.log(2 * math.pi))) / 2
    found = {"mean": means[::-1], "cov": covs[::-1], "log_likelihood": likelihood}
    return SimpleNamespace(
        **{k: np.array(x, float if rounded else object) for k, x in found.items()}
    )


def slopes_exactly(p, key, direction):
    """Of the moments and the log-likelihood, as this array moves in this direction."""
    with decimal.localcontext(prec=120):
        h = decimal.Decimal("1e-40")
        low, high = (
            vars(smooth_exactly(p | {key: exactly(p[key]) + step * exactly(direction)}, False))
            for step in (-h, h)
        )
        return SimpleNamespace(**{k: np.array((high[k] - low[k]) / (2 * h), float) for k in low})
