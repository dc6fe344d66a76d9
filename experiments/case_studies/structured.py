"""Two real sexes, and two patches. Both models are invented.

python experiments/case_studies/structured.py [study …]
"""

import sys
from pathlib import Path

import jax
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator

import alleejax as aj

OUTPUT = Path(__file__).parent / "output"
BLUE, ORANGE, GREEN, GREY = "#0072B2", "#D55E00", "#009E73", "#666666"


def mate_limited(b: float, d: float, crowding: np.ndarray, theta: float) -> aj.MateLimited:
    """It has the mean field of `TwoSexes` with equal sexes: births at (b/2) n²/(n + 2θ).

    Its deaths have no constant term, so d is taken from its births instead.
    """
    return aj.MateLimited(b / 2 - d, (b / 2 - d) / crowding, b / 2, 2 * theta)


class EqualSexes(aj.Model):
    """The births and the deaths of `TwoSexes`, as if there were always as many of each."""

    b: jax.Array
    d: jax.Array
    crowding: jax.Array
    theta: jax.Array
    jumps = (1, -1)

    def rates(self, n: jax.Array) -> tuple[jax.Array, jax.Array]:
        return self.b / 2 * n * n / (n + 2 * self.theta), (self.d + self.crowding * n) * n


def two_sexes(left: Axes, middle: Axes, right: Axes) -> None:
    values = 2, 0.4, np.array([0.012, 0.009, 0.007, 0.006, 0.005]), 4
    capacity = np.asarray(aj.fixed_points(EqualSexes(*values)).capacity)
    each = np.round(capacity / 2)
    logs = {
        "MateLimited": (aj.log_mte(mate_limited(*values), 2 * each), ORANGE),
        "one variable, equal sexes": (aj.log_mte(EqualSexes(*values), 2 * each), GREEN),
        "TwoSexes": (aj.log_mte(aj.TwoSexes(*values), np.column_stack([each, each])), BLUE),
    }
    for name, (log, colour) in logs.items():
        print(f"{name}, at the capacities {capacity.round()}: {np.exp(log)}")
        left.semilogy(capacity, np.exp(log), "o-", color=colour, markersize=4, label=name)
    left.set(xlabel="capacity", ylabel="mean time to extinction")
    left.legend(frameon=False, fontsize="small")

    model = aj.TwoSexes(2, 0.4, 0.005, 4)
    for founders, colour in {8: ORANGE, 12: GREEN, 20: BLUE}.items():
        females = np.arange(1, founders)
        chances = np.exp(aj.log_establishment(model, np.column_stack([females, females[::-1]]), 80))
        best, even = np.argmax(chances), chances[founders // 2 - 1]
        print(f"{founders} founders: {females[best]} females, {chances[best]:.3f}; half {even:.3f}")
        middle.plot(females / founders, chances, color=colour, label=f"{founders} founders")
        middle.plot(females[best] / founders, chances[best], "o", color=colour)
    middle.set(xlabel="share of females among the founders", ylabel="chance of reaching 80")
    middle.set(xlim=(0, 1), ylim=(0, 1))
    middle.legend(frameon=False, fontsize="small", loc="lower center")
    aj.plot.quasi_stationary(model, ax=right)


def two_patches(left: Axes, middle: Axes, right: Axes) -> None:
    """Each patch has a strong Allee effect. In the second pair, one is a poorer place."""
    patch = aj.Cooperative(mu=0.2, lam=0.08, gamma=1, beta=0.0024)
    dispersal, start = np.geomspace(1e-4, 1e2, 19), [72, 72]
    print(aj.fixed_points(patch))
    for ax, factors, title in [
        (left, {"gamma": [1, 1]}, "equal patches"),
        (middle, {"gamma": [1, 1.2]}, "one with 1.2 times the deaths"),
    ]:
        rates = np.append(0, dispersal)[:, None, None] * (1 - np.eye(2))
        apart, *times = np.exp(aj.log_mte(aj.Patches(patch, rates, factors), start))
        worst, best = np.argmin(times), np.argmax(times)
        print(f"{title}: apart {apart:.4g}; least {times[worst]:.4g} at {dispersal[worst]:.2g};")
        print(f"  greatest {times[best]:.4g} at {dispersal[best]:.2g}; last {times[-1]:.4g}")
        aj.plot.curve(dispersal, times, ax=ax).set(yscale="log")
        ax.yaxis.set(major_formatter="{x:g}", major_locator=LogLocator(subs=(1, 2, 5)))
        ax.yaxis.set_minor_formatter("")
        ax.axhline(apart, color=GREY, linestyle="--", linewidth=1, label="without dispersal")
        ax.set(xlabel="rate of dispersal", ylabel="mean time to extinction")
        ax.set_title(title, fontsize="medium")
        ax.legend(frameon=False, fontsize="small")
    aj.plot.quasi_stationary(aj.Patches(patch, 0.03 * (1 - np.eye(2))), ax=right)
    right.set_title("equal patches, with dispersal at 0.03", fontsize="medium")


def main(names: list[str]) -> None:
    studies = {study.__name__: study for study in (two_sexes, two_patches)}
    if set(names) - studies.keys():
        sys.exit(f"{__doc__}\nThe studies are {', '.join(studies)}.")
    jax.config.update("jax_enable_x64", True)
    OUTPUT.mkdir(exist_ok=True)
    for name in names or studies:
        print(f"\n## {name}\n", flush=True)
        figure = Figure(figsize=(13, 3.9), layout="constrained")
        studies[name](*(axes := figure.subplots(1, 3, width_ratios=[1, 1, 1.2])))
        for letter, ax in zip("abc", axes, strict=True):
            ax.set_title(letter, loc="left", fontweight="bold")
            ax.spines[["top", "right"]].set_visible(False)
        for kind in ("png", "pdf"):
            figure.savefig(OUTPUT / f"{name}.{kind}", dpi=110)


if __name__ == "__main__":
    main(sys.argv[1:])
