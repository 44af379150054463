"""How coarsely readings were rounded."""

import numpy as np


def resolution(values: np.ndarray) -> float:
    """The largest step of which all differences between readings are multiples, or zero.

    This is Euclid's algorithm with a bound on its error. Counting decimals depends on the units,
    so it is the last resort, for a few readings that lie very many steps apart.
    """
    exact = 8 * np.finfo(float).eps * np.abs(values).max()
    gaps = np.unique(np.diff(np.unique(values)))
    gaps = gaps[gaps > exact]
    if not len(gaps):
        return 0.0
    # The looser tolerance is for readings converted to another unit and printed with few digits.
    loose = max(exact, 1e-6 * gaps[0])
    return _divisor(gaps, loose) or _divisor(gaps, exact) or _decimal_divisor(gaps, exact)


def _decimal_divisor(gaps: np.ndarray, tolerance: float) -> float:
    digit = 10.0 ** np.ceil(np.log10(1000 * tolerance))
    counts = np.round(gaps / digit)
    if np.abs(gaps - counts * digit).max() > tolerance:
        return 0.0
    return float(digit * np.gcd.reduce(counts.astype(np.int64)))


def _divisor(gaps: np.ndarray, tolerance: float) -> float:
    # Errors grow with each quotient. Differences of gaps are small multiples, which keeps them low.
    pool = np.concatenate([gaps, np.diff(gaps)])
    errors = np.where(np.arange(len(pool)) < len(gaps), tolerance, 2 * tolerance)
    step, slack = gaps[0], tolerance
    while step > 100 * slack:
        counts = np.round(pool / step)
        rests, allowed = np.abs(pool - counts * step), errors + counts * slack
        misfits, sure = rests > allowed, allowed < step / 20
        if misfits.any():
            best = np.argmin(np.where(misfits, allowed, np.inf))
            pool, errors = np.append(pool, step), np.append(errors, slack)
            step, slack = rests[best], allowed[best]
            continue
        # The largest multiple whose count is certain gives the step more digits.
        best = np.argmax(np.where(sure, counts / errors, 0))
        sharper = errors[best] < counts[best] * slack / 2
        if sure[: len(gaps)].all() or not sharper:
            return float(pool[best] / counts[best]) if sure[: len(gaps)].mean() > 0.5 else 0.0
        step, slack = pool[best] / counts[best], errors[best] / counts[best]
    return 0.0
