"""Fits to four published data sets. The manual says where to get them, and whom to credit.

ALLEEJAX_DATA=folder python experiments/case_studies/studies.py [study …]
"""

import os
import sys
from pathlib import Path
from typing import Any

import jax
import numpy as np
from matplotlib.figure import Figure

import alleejax as aj

OUTPUT = Path(__file__).parent / "output"


def daphnia(folder: Path, axes: Any) -> str:
    data = aj.Extinctions.read(folder / "daphnia_extinctions.csv", where={"treatment": "control"})
    fit = aj.fit(aj.Logistic(b=0.185, d=0.135, K=50), data, free=("b", "d"))
    print(fit, f"\nMean time to extinction: {aj.mte(fit.model, 10):.0f} days")
    aj.plot.fit(fit, ax=axes[0]).set(xlabel="day", title="constant conditions")
    data = aj.Extinctions.read(
        folder / "daphnia_extinctions.csv", where={"treatment": "deteriorating"}
    )
    fit = aj.fit(aj.Logistic(b=0.185, d=0.135, K=50), data, free=("b", "d"))
    print(fit)
    aj.plot.fit(fit, ax=axes[1]).set(
        xlabel="day", title="deteriorating: the rates are not constant"
    )
    return "Daphnia magna. Data: Drake & Griffen 2010"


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


def wild_dog(folder: Path, axes: Any) -> str:
    chosen = {"Common_name": "African wild dog", "Data_type": "Full population count"}
    data = aj.Counts.read(folder / "wild_populations.csv", where=chosen)
    plain = aj.fit(aj.Linear(1, 1.1), data, free=("b", "d"))
    allee = aj.fit(
        aj.MateLimited(r=1, K=50, sigma=1, theta=10), data, free=("r", "K", "sigma", "theta")
    )
    print(plain, allee, aj.compare([plain, allee]), sep="\n\n")
    last = aj.log_transition(plain.model, *data.count[-2:], np.diff(data.time)[-1])
    print(f"The chance of the last step, under Linear: {np.exp(last):.1e}")
    for ax, fit in zip(axes, [plain, allee], strict=True):
        aj.plot.fit(fit, ax=ax).set(title=type(fit.model).__name__, xlabel="year")
    return "African wild dog. Data: Williams et al. 2021"


def main(names: list[str]) -> None:
    studies = {study.__name__: study for study in (daphnia, vibrio, robin, wild_dog)}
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
