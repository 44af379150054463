"""How well `jf.fill` fills outages that are hidden from real records, beside simple methods.

python benchmarks/gaps.py FOLDER                      # every record, over four draws of outages
python benchmarks/gaps.py FOLDER river --draws 2
python benchmarks/gaps.py FOLDER --published          # the ETTh1 task of TSI-Bench

FOLDER holds the records that docs/filling.md credits, which are not part of jaxfuse. Each is a CSV
file with even times in its first column and, for a total, the amount of each step.
"""

import argparse
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

import jaxfuse as jf

FIRST_SEED = 301  # The method was tuned on other draws.


class Trial(NamedTuple):
    file: str
    kind: str = "sample"
    together: bool = False  # Whether all columns go out at once.
    inputs: tuple[str, ...] = ()
    last_rows: int = 0


PLAIN = {
    "transformer": Trial("ETTh1", last_rows=2688),
    "districts": Trial("districts"),
    "blackout": Trial("districts", together=True),
    "air": Trial("air"),
    "bikes": Trial("bikes", "increment"),
    "turnstiles": Trial("bikes", "total"),
    "ammonium": Trial("ammonium"),
    "river": Trial("river"),
    "mains": Trial("mains", "total"),
    "gas": Trial("gas", "total"),
    "pump": Trial("pump", "total"),
}
TRIALS = PLAIN | {
    "catchment": Trial("catchment", inputs=("rain", "evaporation")),
    "well": Trial("well", inputs=("rain", "evaporation")),
    "load": Trial("load", inputs=("temperature", "holiday")),
    "tide": Trial("tide"),
    "dust": Trial("dust"),
}


def read(folder: Path, name: str) -> pd.DataFrame:
    return pd.read_csv(folder / f"{name}.csv", index_col=0, parse_dates=True).astype(float)


def steps_in(length: str, table: pd.DataFrame) -> int:
    return max(round(pd.Timedelta(length) / (table.index[1] - table.index[0])), 1)


def outages(table: pd.DataFrame, together: bool, seed: int) -> pd.DataFrame:
    """Of 1 to 48 hours, 12 to 120 hours apart. In a daily table they are as many days."""
    generator, hour = np.random.default_rng(seed), steps_in("1h", table)
    hidden = np.zeros(table.shape, bool)
    for column in hidden.T:
        end = 24 * hour
        while True:
            start = end + generator.integers(12 * hour, 120 * hour)
            end = start + hour * generator.choice([1, 2, 3, 6, 6, 12, 24, 48])
            if end > len(table) - 24 * hour:
                break
            column[start:end] = True
    return pd.DataFrame(hidden[:, [0] * table.shape[1]] if together else hidden, *table.axes)


def simple_fills(truth: pd.DataFrame, hidden: pd.DataFrame, kind: str) -> list[pd.DataFrame]:
    """A straight line, and lines about the mean day and week. A total's rise is shared out."""
    seen, runs, fills = truth.mask(hidden), (hidden != hidden.shift()).cumsum(), []

    def sums(table: pd.DataFrame) -> pd.DataFrame:
        return table.apply(lambda column: column.groupby(runs[column.name]).transform("sum"))

    for period in (1, steps_in("1D", truth), 7 * steps_in("1D", truth)):
        usual = seen.groupby(np.arange(len(seen)) % period).transform("mean")
        usual = usual.interpolate(limit_direction="both")
        if kind == "total":
            fills.append((usual + 1e-9) / sums(usual + 1e-9) * sums(truth))
        else:
            fills.append(usual + (seen - usual).interpolate(limit_direction="both"))
    return fills


def score(folder: Path, trial: Trial, seed: int) -> tuple[float, float]:
    """The error over that of the best simple fill, and the share that the 95% band held."""
    table, inputs = read(folder, trial.file).iloc[-trial.last_rows :], list(trial.inputs)
    truth, total = table.drop(columns=inputs), trial.kind == "total"
    hidden, readings = outages(truth, trial.together, seed), truth.cumsum() if total else truth
    blank = hidden & hidden.shift(-1, fill_value=False) if total else hidden
    result = jf.fill(readings.mask(blank).join(table[inputs]), kind=trial.kind, inputs=inputs)
    filled, low, high = (part[truth.columns] for part in (result.filled, result.low, result.high))

    def error(amounts: pd.DataFrame) -> pd.Series:
        return ((amounts - truth).where(hidden) ** 2).mean() ** 0.5

    best = np.min([error(fill) for fill in simple_fills(truth, hidden, trial.kind)], 0)
    slack = 1e-6 * truth.std()
    held = ((low - slack <= readings) & (readings <= high + slack)).to_numpy()
    ratios = error(filled.diff() if total else filled) / best
    return np.exp(np.log(ratios).mean()), held[(blank & truth.notna()).to_numpy()].mean()


def published(folder: Path) -> None:
    """Learn on 14 months with values hidden, and fill each 48 hours of the last five alone."""
    table, generator = read(folder, "ETTh1"), np.random.default_rng(0)
    table = (table - table[:"2017-08"].mean()) / table[:"2017-08"].std(ddof=0)

    def masked(part: pd.DataFrame, rate: float) -> pd.DataFrame:
        hidden = generator.random((len(part) // 48, 48, 7)) < rate
        windows = hidden[:, 0].size
        for k in () if rate else generator.permutation(windows)[: windows * 2 // 3]:
            hidden[k // 7, generator.integers(12) :, k % 7][:36] = True
        return part.iloc[: len(hidden) * 48].mask(hidden.reshape(-1, 7))

    for name, rate in {"10%": 0.1, "50%": 0.5, "90%": 0.9, "stretches": 0}.items():
        filler, seen = jf.learn(masked(table[:"2017-08"], rate)), masked(table["2018-02":], rate)
        filled = pd.concat(filler.fill(seen[k : k + 48]).filled for k in range(0, len(seen), 48))
        misses = (filled - table.loc[seen.index]).to_numpy()[seen.isna().to_numpy()]
        print(f"{name:10} mean absolute error {np.abs(misses).mean():.3f}", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("folder", type=Path)
    parser.add_argument("names", nargs="*", help=f"some of {', '.join(TRIALS)}")
    parser.add_argument("--draws", type=int, default=4)
    parser.add_argument("--published", action="store_true")
    given, means = parser.parse_args(), {}
    if given.published:
        return published(given.folder)
    for name in given.names or TRIALS:
        seeds = range(FIRST_SEED, FIRST_SEED + given.draws)
        errors, held = np.transpose([score(given.folder, TRIALS[name], seed) for seed in seeds])
        means[name] = errors.mean()
        print(
            f"{name:12} error {errors.mean():.2f}, at worst {errors.max():.2f}; "
            f"the band held {held.mean():.0%}, from {held.min():.0%} to {held.max():.0%}",
            flush=True,
        )
    if set(PLAIN) <= set(means):
        print(
            f"geometric mean of the eleven: {np.exp(np.log([means[n] for n in PLAIN]).mean()):.3f}"
        )


if __name__ == "__main__":
    main()
