"""How well `assess` forecasts published series that are cut after 15 counts.

    ALLEEJAX_DATA=folder python experiments/calibration.py [counts.csv]

The score is the log probability of the count that came 5 or 10 years later, less that under a
random walk without drift: Student's t with 14 degrees of freedom on the log count. A range covers
a count in proportion to the share of the count's own probability that lies inside it.
"""

import os
import sys
import time
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import stats

import alleejax as aj

KNOWN, AHEAD, RANGES = 15, np.array([5.0, 10.0]), np.array([0.5, 0.8, 0.95])
# Up to a larger count, the distribution function is integrated over so many points.
POINTS = 120


def walk_log_chance(years: np.ndarray, counts: np.ndarray, ahead: float, count: float) -> float:
    """Of a count that rounds to this one. A zero among the known counts is taken as a half."""
    logs = np.log(np.maximum(counts, 0.5))
    variance = np.mean(np.diff(logs) ** 2 / np.diff(years))
    walk = stats.t(KNOWN - 1, logs[-1], np.sqrt(variance * ahead))
    low, high = np.log(np.maximum(count + np.array([-0.5, 0.5]), 1e-300))
    return np.log(max(walk.cdf(high) - walk.cdf(low), walk.sf(low) - walk.sf(high)))


def scores_of(name: str, rows: pd.DataFrame) -> list[dict]:
    years, counts = rows.year.to_numpy(float), rows["count"].round().to_numpy(float)
    started = time.process_time()
    found = aj.assess(aj.Counts(years[:KNOWN], counts[:KNOWN]), [20, 50])
    seconds, later = time.process_time() - started, dict(zip(years, counts, strict=True))
    ahead = [t for t in AHEAD if years[KNOWN - 1] + t in later]
    # The walk needs some change, and `assess` a population that has not died out.
    if not (ahead and found.probabilities and np.ptp(counts[:KNOWN])):
        return []
    seen = np.array([later[years[KNOWN - 1] + t] for t in ahead])
    below = np.round(np.linspace(0, seen, POINTS))
    chances, scores = np.exp(found.log_predictive(ahead, below)), []
    for t, count, sizes, own in zip(ahead, seen, below.T, chances.T, strict=True):
        # Euler and Maclaurin's sum, which is exact where every whole count is a point.
        upper = np.trapezoid(own, sizes) + (own[0] + own[-1]) / 2
        lower, edges = upper - own[-1], np.array([1 - RANGES, 1 + RANGES]) / 2
        inside = np.diff(np.clip(edges, lower, upper), axis=0)[0] / own[-1]
        walk = walk_log_chance(years[:KNOWN], counts[:KNOWN], t, count)
        row = {"series": name, "years": t, "score": np.log(own[-1]) - walk, "cpu": seconds}
        row["has zeros"] = not counts[:KNOWN].all()
        scores.append(row | {f"{x:.0%} range": y for x, y in zip(RANGES, inside, strict=True)})
    return scores


def main(path: Path) -> None:
    scores = []
    for name, rows in pd.read_csv(path).groupby("series"):
        scores += (own := scores_of(name, rows.sort_values("year")))
        print(*own, sep="\n", file=sys.stderr, flush=True)
    table = pd.DataFrame(scores)
    table["20 times worse"] = table.score < -np.log(20)
    by_years = table.drop(columns=["series", "cpu", "has zeros"]).groupby("years")
    print(by_years.score.agg(["size", "mean", "sem", "median"]).round(3), end="\n\n")
    print(by_years.mean().drop(columns="score").round(3), end="\n\n")
    print(table.groupby(["has zeros", "years"]).score.agg(["size", "mean", "sem"]).round(3))
    print("CPU-seconds for a series:", table.cpu.quantile([0.1, 0.5, 0.9]).round(1).tolist())


if __name__ == "__main__":
    main(Path(sys.argv[1] if sys.argv[1:] else f"{os.environ['ALLEEJAX_DATA']}/gpdd_counts.csv"))
