"""Fits to published data sets. The manual says where to get them, and whom to credit.

ALLEEJAX_DATA=folder python experiments/case_studies/studies.py [study …]
"""

import os
import sys
from pathlib import Path
from statistics import NormalDist
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from matplotlib.figure import Figure

import alleejax as aj

OUTPUT = Path(__file__).parent / "output"


def daphnia(folder: Path, axes: Any) -> str:
    data = aj.Extinctions.read(folder / "daphnia_extinctions.csv", where={"treatment": "control"})
    fit = aj.fit(aj.Logistic(b=0.185, d=0.135, K=50), data, free=("b", "d"))
    print(fit, f"\nMean time to extinction: {aj.mte(fit.model, 10):.0f} days")
    aj.plot.fit(fit, ax=axes[0]).set(xlabel="day", title="constant conditions")
    aj.plot.risk(fit.model, 10, np.linspace(0, 416, 64), ax=axes[1]).set(xlabel="day")
    return "Daphnia magna. Data: Drake & Griffen 2010"


class Starving(aj.Model):
    """Births fall by the share `decline` of their first rate a `day`, which `Stages` sets."""

    b: jax.Array
    d: jax.Array
    decline: jax.Array
    K: jax.Array
    day: jax.Array
    jumps = (1, -1)

    def rates(self, n: jax.Array) -> tuple[jax.Array, jax.Array]:
        food = jnp.maximum(1 - self.decline * self.day, 0)
        return self.b * food * n * jnp.maximum(1 - n / self.K, 0), self.d * n


def deteriorating_daphnia(folder: Path, axes: Any) -> str:
    """The file does not hold the feeding schedule, so a steady decline is assumed."""
    chosen, starts = {"treatment": "deteriorating"}, np.arange(0, 416, 52.0)
    data = aj.Extinctions.read(folder / "daphnia_extinctions.csv", where=chosen)
    first = Starving(b=0.2, d=0.05, decline=0.002, K=50, day=1)
    constant = aj.fit(Starving(b=0.1, d=0.05, decline=0, K=50, day=1), data, free=("b", "d"))
    model = aj.Stages(first, starts, {"day": starts + 26})
    staged = aj.fit(model, data, free=("b", "d", "decline"), starts=1)
    print(constant, staged, aj.compare({"constant": constant, "declining": staged}), sep="\n\n")
    for ax, fit, title in zip(
        axes, [constant, staged], ["constant rates", "a steady decline"], strict=True
    ):
        aj.plot.fit(fit, ax=ax).set(xlabel="day", title=title)
    return "Daphnia magna, with less food each month. Data: Drake & Griffen 2010"


def vibrio(folder: Path, axes: Any) -> str:
    for ax, treatment in zip(axes, ["low carbon with predator", "low carbon"], strict=True):
        data = aj.Establishments.read(
            folder / "vibrio_establishment.csv", goal=4096, where={"treatment": treatment}
        )
        fit = aj.fit(aj.MateLimited(r=1, K=1e9, sigma=1, theta=10), data, free=("r", "theta"))
        null = aj.fit(aj.Linear(b=1.5, d=1), data, free="b")
        print(fit, aj.compare([fit, null]), aj.allee_test(jax.random.key(0), fit, null), sep="\n")
        aj.plot.fit(fit, ax=ax).set_title(treatment)
    return "Vibrio fischeri. Data: Kaul, Kramer, Dobbs & Drake 2016"


def robin(folder: Path, axes: Any) -> str:
    data = aj.Counts.read(folder / "black_robin.csv")
    fits = [aj.fit(aj.Linear(0.3, 0.2), data, free=("b", "d"))]
    fits += [
        aj.fit(kind(0.3, 0.2, 0.003), data, free=("b", "d", "alpha"))
        for kind in (aj.Ricker, aj.Hassell)
    ]
    print(*fits, aj.compare(fits), sep="\n\n")
    print("Ricker's alpha: {:.2g} to {:.2g}".format(*fits[1].interval("alpha")))
    aj.plot.fit(fits[1], ax=axes[0]).set_title("Ricker")
    aj.plot.profile(fits[1], "alpha", ax=axes[1])
    return "Black robin. Data: the case studies of BirDePy's authors"


def textbook_risk(data: aj.Counts, horizon: float, target: float) -> float:
    """The diffusion estimate of Dennis, Munholland and Scott (1991), for exact counts."""
    is_counted = ~np.isnan(data.count)
    gaps, steps = np.diff(data.time[is_counted]), np.diff(np.log(data.count[is_counted]))
    drift = steps.sum() / gaps.sum()
    variance = np.sum((steps - drift * gaps) ** 2 / gaps) / (len(gaps) - 1)
    fall, normal = (
        np.log(data.count[is_counted][-1] / target),
        NormalDist(0, (variance * horizon) ** 0.5),
    )
    print(f"The textbook's drift is {drift:.4f}, and its variance {variance:.4f}.")
    mirrored = np.exp(-2 * drift * fall / variance) * normal.cdf(drift * horizon - fall)
    return normal.cdf(-drift * horizon - fall) + mirrored


def noisy(path: Path, axes: Any, d: float, horizon: float, target: float, has_errors: bool) -> None:
    """A fit with environmental noise, and its risk beside the textbook's."""
    data, model = aj.Counts.read(path), aj.Fluctuating(aj.Linear(d, d), 0.02)
    free = ("b", "variance", "error")[: 2 + has_errors]
    fit = aj.fit(aj.Observed(model, error=0.1) if has_errors else model, data, free=free)

    def log_risk(model: aj.Model) -> jax.Array:
        return aj.forecast(model, data, horizon, target=target, tolerance=1e-3).log_risk

    risk, low, high = np.exp([log_risk(fit.model), *fit.interval(log_risk)])
    print(
        fit,
        f"Risk of falling to {target} within {horizon}: {risk:.3g} ({low:.2g} to {high:.2g})",
        sep="\n",
    )
    print(f"The textbook's risk is {textbook_risk(data, horizon, target):.3g}.")
    aj.plot.forecast(fit, np.linspace(0, min(horizon, 20), 21), target=target, ax=axes[0])
    aj.plot.residuals(fit, ax=axes[1])


def grizzly(folder: Path, axes: Any) -> str:
    noisy(folder / "grizzly.csv", axes, d=0.05, horizon=50, target=20, has_errors=False)
    return "Adult female grizzlies in Yellowstone. Data: Morris & Doak 2002"


def wild_dog(folder: Path, axes: Any) -> str:
    data = aj.Counts.read(folder / "wild_dog.csv")
    plain = aj.fit(aj.Linear(1, 1), data, free=("b", "d"))
    risk = np.exp(aj.forecast(plain.model, data, 20, target=1).log_risk)
    print(plain, f"Its risk of falling to 1 within 20: {risk:.3g}", "", sep="\n")
    noisy(folder / "wild_dog.csv", axes, d=0.3, horizon=20, target=1, has_errors=True)
    return "African wild dog. Data: Ginsberg, Mace & Albon 1995"


def last_wild_dogs(folder: Path, axes: Any) -> str:
    """Do catastrophes explain the last step, from 26 to 0?"""
    chosen = {"Common_name": "African wild dog", "Data_type": "Full population count"}
    data = aj.Counts.read(folder / "wild_populations.csv", where=chosen)
    noisy = aj.Fluctuating(aj.Linear(0.3, 0.3), 0.1)
    fits = {
        "noise": aj.fit(noisy, data, free=("b", "variance")),
        "catastrophes": aj.fit(
            aj.Catastrophes(noisy.model, 0.2, 0.5),
            data,
            free=("b", "frequency", "survival"),
            starts=1,
        ),
        "both": aj.fit(
            aj.Catastrophes(noisy, 0.05, 0.1),
            data,
            free=("b", "variance", "frequency", "survival"),
            starts=1,
        ),
    }
    print(*fits.values(), aj.compare(fits), sep="\n\n")
    for name, fit in fits.items():
        last = aj.log_transition(fit.model, *data.count[-2:], np.diff(data.time)[-1])
        print(f"The chance of the last step, under {name}: {np.exp(last):.1e}")
    for ax, name in zip(axes, ["noise", "both"], strict=True):
        aj.plot.residuals(fits[name], ax=ax).set(title=name, xlabel="year")
    return "African wild dog. Data: Williams et al. 2021"


def gray_whale(folder: Path, axes: Any) -> str:
    noisy(folder / "gray_whale.csv", axes, d=0.05, horizon=50, target=10_000, has_errors=True)
    return "Gray whale. Data: Gerber, DeMaster & Kareiva 1999"


def main(names: list[str]) -> None:
    of_the_laboratory = daphnia, deteriorating_daphnia, vibrio
    studies = {
        study.__name__: study
        for study in (*of_the_laboratory, robin, grizzly, wild_dog, last_wild_dogs, gray_whale)
    }
    if "ALLEEJAX_DATA" not in os.environ or set(names) - studies.keys():
        sys.exit(f"{__doc__}\nThe studies are {', '.join(studies)}.")
    jax.config.update("jax_enable_x64", True)
    OUTPUT.mkdir(exist_ok=True)
    for name in names or studies:
        print(f"\n## {name}\n", flush=True)
        figure = Figure(figsize=(9.6, 3.9), layout="constrained")
        figure.suptitle(studies[name](Path(os.environ["ALLEEJAX_DATA"]), figure.subplots(1, 2)))
        figure.savefig(OUTPUT / f"{name}.png", dpi=120)


if __name__ == "__main__":
    main(sys.argv[1:])
