"""Redraw the seven figures of Méndez et al., and write the numbers behind them.

python experiments/paper/figures.py [folder]
"""

import sys
from pathlib import Path
from typing import Any

import jax
import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from scipy.special import gammaln

import alleejax as aj

Drawn = tuple[Figure, pd.DataFrame]
DECADE = np.log(10)


def panels(count: int = 1) -> tuple[Figure, Any]:
    figure = Figure(figsize=(5.2 if count == 1 else 9.2, 3.8), layout="constrained")
    return figure, figure.subplots(1, count)


def frame(**columns: Any) -> pd.DataFrame:
    arrays = np.broadcast_arrays(*map(np.asarray, columns.values()))
    return pd.DataFrame({name: x.ravel() for name, x in zip(columns, arrays, strict=True)})


def wkb_and_exact(ax: Any, x: np.ndarray, build: Any, label: str) -> pd.DataFrame:
    """WKB as a line, broken where it does not apply, and the exact time as points."""
    exact, wkb = aj.log_mte(build(x)), aj.wkb.log_mte(build(x))
    aj.plot.curve(x, wkb / DECADE, label=f"WKB{label}", ax=ax)
    colour = ax.lines[-1].get_color()
    step = len(x) // 20
    ax.plot(
        x[::step],
        exact[::step] / DECADE,
        "o",
        color=colour,
        mfc="none",
        ms=5,
        label=f"exact{label}",
    )
    ax.legend(frameon=False, fontsize="small")
    ax.set_ylabel(r"$\log_{10}\tau$")
    return frame(x=x, log_mte=exact, wkb_log_mte=wkb)


def growth() -> Drawn:
    """The caption is schematic. These are the rates of the fourth figure."""
    figure, ax = panels()
    mu, n = np.array([[35.0], [15.0]]), np.linspace(0.5, 125, 250)
    for value, name in zip(mu[:, 0], ["weak", "strong"], strict=True):
        model = aj.Cooperative(value, 2, 25, 0.06)
        aj.plot.growth(model, up_to=125, label=f"{name}, R₀ = {value / 25}", ax=ax)
    ax.set(xlim=(0, 125), ylim=(-25, 40))
    return figure, frame(mu=mu, n=n, growth=aj.drift(aj.Cooperative(mu, 2, 25, 0.06), n) / n)


def regimes() -> Drawn:
    figure, ax = panels()
    s, R0 = np.linspace(0.01, 8, 800), np.linspace(0.002, 2, 500)
    codes = aj.regime(aj.MateLimited(r=1, K=100 * s[:, None], sigma=1 / R0, theta=100))
    aj.plot.regimes(s, R0, codes, ax=ax)
    ax.plot(s[s > 1], 4 * s[s > 1] / (1 + s[s > 1]) ** 2, color="black", linewidth=1)
    ax.annotate(r"$R_0^* = 4s/(1+s)^2$", (2.2, 0.45))
    ax.set(xlabel=r"$s = K/\theta$", ylabel=r"$R_0 = r/\sigma$")
    return figure, frame(s=s[::10, None], R0=R0[::10], regime=codes[::10, ::10])


def against_beta() -> Drawn:
    figure, ax = panels()
    beta, parts = np.linspace(0.03, 0.2, 101), []
    for mu, name in [(1.5, "weak"), (0.3, "strong")]:
        found = wkb_and_exact(
            ax, beta, lambda x, mu=mu: aj.Cooperative(mu, 1, 1, x), f", {name} (R₀ = {mu})"
        )
        parts.append(found.rename(columns={"x": "beta"}).assign(mu=mu))
    ax.set_xlabel(r"$\beta$")
    return figure, pd.concat(parts)


def against_r0() -> Drawn:
    figure, axes = panels(2)
    cases = {
        "(a) mate-limited": (
            np.arange(100, 301) / 200,
            lambda x: aj.MateLimited(1, 600, 1 / x, 100),
        ),
        "(b) cooperative": (np.arange(2, 201) / 100, lambda x: aj.Cooperative(25 * x, 2, 25, 0.06)),
    }
    parts = []
    for ax, (title, (R0, build)) in zip(axes, cases.items(), strict=True):
        parts.append(
            wkb_and_exact(ax, R0, build, "").rename(columns={"x": "R0"}).assign(panel=title)
        )
        ax.axvline(1, color="grey", linewidth=0.6, linestyle=":")
        ax.set(xlabel="$R_0$", title=title)
    return figure, pd.concat(parts)


def error_model(kind: str, epsilon: Any, N: Any) -> aj.Cooperative:
    """N is the caption's. In the strong case it is three times the N of the fixed points."""
    sign, crowding = {"weak": (1, 1), "strong": (-1, 3)}[kind]
    return aj.Cooperative(1 + sign * epsilon, 2 / (3 * N), 1, crowding / N**2)


def error() -> Drawn:
    figure, axes = panels(2)
    x, parts = np.linspace(0.15, 5, 98), []
    cases = {"weak": [0.01, 0.02, 0.03, 0.04, 0.05], "strong": [0.002, 0.004, 0.006, 0.008, 0.01]}
    for ax, letter, (kind, epsilons) in zip(axes, "ab", cases.items(), strict=True):
        epsilon = np.array(epsilons)[:, None]
        model = error_model(kind, epsilon, (x / epsilon) ** 2)
        errors = np.expm1(aj.wkb.log_mte(model) - aj.log_mte(model))
        for mu, y in zip(model.mu[:, 0], errors, strict=True):
            aj.plot.curve(x, y, label=f"μ = {mu:g}", ax=ax)
        ax.axhline(0, color="grey", linewidth=0.6)
        ax.set(xlabel=r"$\varepsilon\sqrt{N}$", ylabel=r"$(\tau_\mathrm{WKB} - \tau)/\tau$")
        ax.set(title=f"({letter}) {kind} Allee effect", xlim=(0, 5))
        ax.set_ylim(top=min(ax.get_ylim()[1], 2))
        parts.append(frame(kind=kind, epsilon=epsilon, N=(x / epsilon) ** 2, relative_error=errors))
    return figure, pd.concat(parts)


def threshold_model(kind: str, rate: Any, size: Any) -> aj.Model:
    """R0 = 1, with a capacity of 2N, or of K − 1."""
    if kind == "cooperative":
        return aj.Cooperative(rate, 2 * size / 3, rate, 1)
    return aj.MateLimited(rate, size, rate, 1)


def threshold() -> Drawn:
    figure, axes = panels(2)
    cases = {
        "cooperative": ("μ = γ", "$N$", np.array([1, 5, 10]), np.arange(2, 7.1, 0.5)),
        "mate-limited": ("r = σ", "$K$", np.array([1, 5, 10]), np.arange(4, 14.1, 1)),
    }
    parts, runs = [], 400
    for ax, letter, (kind, (name, xlabel, rates, sizes)) in zip(
        axes, "ab", cases.items(), strict=True
    ):
        model = threshold_model(kind, rates[:, None], sizes)
        exact = aj.mte(model)
        data = aj.simulate_extinction(jax.random.key(7), model, runs=runs, max_events=1e9)
        assert data.extinct.all()
        mean, stderr = data.time.mean(axis=-1), data.time.std(axis=-1, ddof=1) / np.sqrt(runs)
        for i, rate in enumerate(rates):
            aj.plot.curve(sizes, exact[i], label=f"{name} = {rate}", ax=ax)
            ax.lines[-1].set_marker("")
            style = {"color": ax.lines[-1].get_color(), "mfc": "none", "ms": 4, "capsize": 2}
            ax.errorbar(sizes, mean[i], 1.96 * stderr[i], fmt="osD"[i], **style)
        ax.legend(
            frameon=False,
            title="exact; points: Gillespie, 95 %",
            fontsize="small",
            title_fontsize="small",
        )
        ax.set(xlabel=xlabel, ylabel=r"$\tau$", yscale="log", title=f"({letter}) {kind}")
        parts.append(
            frame(model=kind, rate=rates[:, None], size=sizes, mte=exact, mean=mean, stderr=stderr)
        )
    return figure, pd.concat(parts)


def abundance() -> Drawn:
    figure, axes = panels(2)
    n = np.arange(81)
    closed = np.where(n >= 2, np.exp(n * np.log(21) - gammaln(n + 1)) / (np.exp(21) - 22), 0)
    columns = {"n": n, "closed_form": closed}
    for rate, long_run in [(0, aj.stationary), (10, aj.quasi_stationary)]:
        model = aj.Cooperative(rate, 7, rate, 1)
        log_pmf = long_run(model, n_max=80).log_pmf
        counts = aj.simulate(
            jax.random.key(rate), model, 21, np.linspace(1, 20, 96), runs=4000
        ).count
        counts = np.asarray(counts[counts > 0], int)
        for ax in axes:
            aj.plot.abundance(log_pmf, counts=counts, label=f"μ = γ = {rate}: exact", ax=ax)
        columns[f"exact_{rate}"] = np.exp(log_pmf)
        columns[f"simulated_{rate}"] = np.bincount(counts, minlength=81) / counts.size
    for ax in axes:
        ax.plot(n[2:], closed[2:], ":", color="black", label="closed form, μ = γ = 0")
        ax.set(xlim=(0, 45), xlabel="$n$", ylabel="$P(n)$")
    axes[0].set(title="(a) linear scale", ylim=(0, 0.115))
    axes[0].legend(frameon=False, fontsize="small")
    axes[1].set(title="(b) the tails", yscale="log", ylim=(1e-7, 0.2))
    axes[1].get_legend().remove()
    return figure, frame(**columns)


def main(folder: Path) -> None:
    jax.config.update("jax_enable_x64", True)
    folder.mkdir(parents=True, exist_ok=True)
    drawings = [growth, regimes, against_beta, against_r0, error, threshold, abundance]
    for number, draw in enumerate(drawings, 1):
        figure, numbers = draw()
        stem = folder / f"{number}_{draw.__name__}"
        figure.savefig(stem.with_suffix(".png"), dpi=130)
        figure.savefig(stem.with_suffix(".pdf"), dpi=300)
        numbers.to_csv(stem.with_suffix(".csv"), index=False)
        print(stem)


if __name__ == "__main__":
    main(Path(sys.argv[1]) if len(sys.argv) > 1 else Path(__file__).parent / "output")
