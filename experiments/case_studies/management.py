"""Releases, removals and covariates. The manual says where to get the data, and whom to credit.

ALLEEJAX_DATA=folder python experiments/case_studies/management.py [study …]
"""

import os
import sys
from pathlib import Path

import jax
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

import alleejax as aj

OUTPUT = Path(__file__).parent / "output"
BLUE, ORANGE, GREEN, GREY = "#0072B2", "#D55E00", "#009E73", "#666666"


def thirty_animals(_: Path, left: Axes, right: Axes) -> str:
    """An empty site, with a threshold of 20 animals and a capacity of 90."""
    calm = aj.MateLimited(r=1.0, K=150.0, sigma=1.3, theta=40.0)
    worlds = {"a constant world": calm, "with catastrophes": aj.Catastrophes(calm, 0.05, 0.4)}
    years, colours = np.arange(10), [BLUE, ORANGE]
    schedules = {"30 at once": [30], "2 × 15": [15] * 2, "3 × 10": [10] * 3, "10 × 3": [3] * 10}
    added = np.array([np.pad(x, (0, 10 - len(x))) for x in schedules.values()])
    print(aj.fixed_points(calm))
    for i, (name, world) in enumerate(worlds.items()):
        policy = aj.optimal_policy(world, years, 50, choices=np.arange(31), stock=30)
        early, late = (
            np.exp(aj.ExtinctionTime(aj.Pulses(world, years, add=x), 0).log_cdf(50))
            for x in (added, added[:, ::-1])
        )
        risks = [*np.minimum(early, late), np.exp(policy.log_risk(0))]
        print(f"{name}: from year 0 {early}; up to year 9 {late}; policy {risks[-1]:.4f}")
        print("The policy's first decisions, on an empty site:", policy.add[:, 0, 30])
        bars = left.bar(np.arange(5) + 0.4 * i - 0.2, risks, 0.4, color=colours[i], label=name)
        left.bar_label(bars, fmt="%.2f", fontsize="small")
    left.set_xticks(range(5), [*schedules, "the policy"])
    left.set(ylabel="risk of extinction by year 50", ylim=(0, 1))
    left.legend(frameon=False)
    left.spines[["top", "right"]].set_visible(False)
    aj.plot.policy(policy, up_to=60, ax=right).set(xlabel="year", title="with catastrophes")
    return "Thirty animals to release within ten years"


def mexican_wolves(folder: Path, left: Axes, right: Axes) -> str:
    """The count is from the year's end, so a row's releases and removals came before it."""
    path, growth = (
        folder / "mexican_wolf.csv",
        {"free": ["b", "variance", "error"], "fixed": {"d": 0.25}},
    )
    added = {"added": ["Released", "Translocations"], "removed": "Removals", "added_before": True}
    managed, bare = aj.Counts.read(path, **added), aj.Counts.read(path)
    fits = {
        name: aj.fit(aj.Linear, x, **growth) for name, x in (("known", managed), ("ignored", bare))
    }
    for name, fit in fits.items():
        rate, low, high = np.array([fit.estimates["b"], *fit.interval("b")]) - 0.25
        print(f"Management {name}: growth {rate:.3f} ({low:.3f} to {high:.3f})\n{fit}")
    time, count, net = (np.asarray(x) for x in (managed.time, managed.count, managed.added))
    own = np.diff(count) - net[1:]
    print(f"Of a rise of {count[-1] - count[0]:.0f}, {own.sum():.0f} were the wolves' own.")
    aj.plot.trajectory(fits["known"], ax=left).set(ylabel="wolves")
    right.axhline(0, color=GREY, linewidth=0.6)
    right.plot(time[1:], own.cumsum(), "o-", ms=3.5, color=BLUE, label="births less deaths")
    right.plot(
        time[1:], net[1:].cumsum(), "s-", ms=3.5, color=ORANGE, label="releases less removals"
    )
    right.set(xlabel="year", ylabel="change since 1998, in wolves")
    right.locator_params("x", integer=True, nbins=7)
    right.legend(frameon=False)
    right.spines[["top", "right"]].set_visible(False)
    return "Mexican wolves. Data: Breck et al. 2023"


def isle_royale(folder: Path, left: Axes, right: Axes) -> str:
    """Each covariate is scaled to a mean of 0 and a standard deviation of 1."""
    counts = aj.Counts.read(
        folder / "isle_royale.csv", count="Wolf", covariates=["Moose", "jan.feb.ave.temp"]
    )
    moose, winter = counts.covariates.values()
    values = {
        k: (x - x.mean()) / x.std() for k, x in {"moose": np.log(moose), "winter": winter}.items()
    }
    wolves, fits = aj.Fluctuating(aj.Ricker(0.6, 0.3, 0.03), 0.03), {}
    for names in ([], ["moose"], ["winter"], ["moose", "winter"]):
        model = aj.Covariates(wolves, counts.time, values, {"births": dict.fromkeys(values, 0)})
        free = ["b", "alpha", "variance", *(f"births_{x}" for x in names)]
        fits[" and ".join(names) or "neither"] = aj.fit(model, counts, free=free, starts=1)
    both = fits["moose and winter"]
    print(both, aj.compare(fits), sep="\n\n")
    aj.plot.trajectory(both, ax=left).set(ylabel="wolves")
    for name, colour in zip(values, (GREEN, ORANGE), strict=True):
        print(name, both.interval(f"births_{name}"))
        slopes, logs = both.profile(f"births_{name}")
        right.plot(slopes, logs - both.log_likelihood, color=colour, label=name)
    right.axhline(-1.92, color=GREY, linestyle="--", linewidth=1, label="95 % limit")
    right.axvline(0, color=GREY, linewidth=0.6)
    right.set(
        xlabel="change in log births for one standard deviation", ylabel="profile log-likelihood"
    )
    right.legend(frameon=False)
    right.spines[["top", "right"]].set_visible(False)
    return "Isle Royale's wolves. Data: Vucetich & Peterson 2010"


def main(names: list[str]) -> None:
    studies = {study.__name__: study for study in (thirty_animals, mexican_wolves, isle_royale)}
    if "ALLEEJAX_DATA" not in os.environ or set(names) - studies.keys():
        sys.exit(f"{__doc__}\nThe studies are {', '.join(studies)}.")
    jax.config.update("jax_enable_x64", True)
    OUTPUT.mkdir(exist_ok=True)
    for name in names or studies:
        print(f"\n## {name}\n", flush=True)
        figure = Figure(figsize=(9.6, 3.9), layout="constrained")
        figure.suptitle(studies[name](Path(os.environ["ALLEEJAX_DATA"]), *figure.subplots(1, 2)))
        figure.savefig(OUTPUT / f"{name}.png", dpi=120)


if __name__ == "__main__":
    main(sys.argv[1:])
