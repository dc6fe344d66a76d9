"""`alleejax doctor`: whether this machine's default device gives right answers, and how fast."""

import math
import platform
import time
from collections.abc import Callable, Iterator
from typing import NamedTuple

import jax
import numpy as np
import typer
from jax.typing import ArrayLike

from .. import __version__, wkb
from .._batching.schedule import current_schedule, default_device
from .._output.numbers import short
from .._output.progress import progress
from .._output.text import printable, table
from ..exact.quantities._elasticity import elasticity
from ..exact.quantities._establishment import log_establishment
from ..exact.quantities._extinction_time import ExtinctionTime
from ..exact.quantities._mte import log_mte
from ..exact.quantities._stationary import quasi_stationary
from ..exact.quantities._transition import log_transition
from ..models._classic import SIS, Linear
from ..models._mean_field import mean_field
from ..models._paper import Cooperative
from ..simulation._simulate import simulate_extinction
from ._printing import note, print_json

# The errors that the manual allows, over max(1, |value|).
_TOLERANCE = {"float64": 1e-8, "float32": 1e-3}
_DRAWS = 4000
# Five standard errors of a proportion, at least. Chance exceeds that once in millions of runs.
_SAMPLING_ERROR = 5 * 0.5 / math.sqrt(_DRAWS)
# The chance that one individual's line has ended by t = 2, with b = 1/2 and d = 1 (Kendall, 1948).
_ENDED = (1 - math.exp(-1)) / (1 - math.exp(-1) / 2)


class Check(NamedTuple):
    compute: Callable[[], ArrayLike]
    expected: float
    tolerance: float = 0.0


def _line() -> Linear:
    return Linear(b=0.5, d=1)


def _share_simulated() -> ArrayLike:
    runs = simulate_extinction(jax.random.key(0), _line(), 1, runs=_DRAWS, t_max=2)
    return np.mean(np.asarray(runs.extinct))


def _share_sampled() -> ArrayLike:
    return np.mean(np.asarray(ExtinctionTime(_line(), 1).sample(jax.random.key(0), _DRAWS)) <= 2)


# The expected values are closed forms, except that of the litters: state elimination in 50 digits.
CHECKS = {
    "mean time": Check(lambda: log_mte(_line(), 1), math.log(2 * math.log(2))),
    "mean time, many states": Check(
        lambda: log_mte(Linear(b=0, d=1), 9000), math.log(math.fsum(1 / np.arange(1, 9001)))
    ),
    "mean time, litters": Check(
        lambda: log_mte(
            Cooperative(mu=4.2834, lam=0.59212, gamma=2.11, beta=0.17764, a=2, b=1, c=1), 1
        ),
        8.706468665244195,
    ),
    "elasticity": Check(lambda: elasticity(_line(), lambda m: log_mte(m, 1)).d, -1 / math.log(2)),
    "risk": Check(lambda: ExtinctionTime(_line(), 30).log_cdf(2), 30 * math.log(_ENDED)),
    "transition": Check(
        lambda: log_transition(_line(), 1, 1, 2), math.log((1 - _ENDED) * (1 - _ENDED / 2))
    ),
    "establishment": Check(lambda: log_establishment(_line(), 1, 10), -math.log(2**10 - 1)),
    "quasi-stationary distribution": Check(
        lambda: quasi_stationary(_line()).log_rate, math.log(0.5)
    ),
    "WKB": Check(lambda: wkb.action(SIS(beta=2, gamma=1, N=100)), 100 * (math.log(2) - 0.5)),
    "mean field": Check(lambda: mean_field(_line(), 10, 2), 10 / math.e),
    "sampling": Check(_share_sampled, _ENDED, _SAMPLING_ERROR),
    "simulation": Check(_share_simulated, _ENDED, _SAMPLING_ERROR),
}


class Finding(NamedTuple):
    method: str
    precision: str
    value: float
    expected: float
    right: bool


def _findings(precision: str) -> Iterator[Finding]:
    for method, (compute, expected, tolerance) in CHECKS.items():
        try:
            with jax.enable_x64(precision == "float64"):
                value = float(np.asarray(compute()))
        except Exception as error:  # the other methods are still worth knowing about
            note(f"{method} failed in {precision}. {type(error).__name__}: {error!s:.300}")
            value = math.nan
        allowed = max(tolerance, _TOLERANCE[precision]) * max(1, abs(expected))
        yield Finding(method, precision, value, expected, abs(value - expected) <= allowed)


def _mean_times(count: int) -> float:
    """Compute this many mean times, of about 300 states each."""
    return np.asarray(log_mte(Cooperative(np.linspace(0.7, 1.6, count), 0.05, 1, 1e-3))).size


def _events(runs: int) -> float:
    model = Cooperative(1.5, 1, 1, 0.3)
    simulated = simulate_extinction(jax.random.key(0), model, 12, runs=runs, t_max=20)
    return np.asarray(simulated.events).sum(dtype=float)


# A function that does some work and counts it, and the sizes that fill a CPU and an accelerator.
_WORK = {
    "mean times a second": (_mean_times, 2**16, 2**20),
    "simulated events a second": (_events, 2**13, 2**20),
}


def _throughput(device: jax.Device, name: str, precision: str) -> float:
    """The best of three calls, of which the first compiles."""
    work, *sizes = _WORK[name]
    rates = []
    with jax.default_device(device), jax.enable_x64(precision == "float64"):
        for _ in range(3):
            began = time.perf_counter()
            rates.append(work(sizes[device.platform != "cpu"]) / (time.perf_counter() - began))
    return max(rates)


def _speeds(precision: str) -> dict[str, dict[str, float]]:
    device = default_device()
    try:
        cpu = jax.local_devices(backend="cpu")[0]
    except RuntimeError:  # JAX_PLATFORMS leaves it out
        cpu = None
    speeds = {}
    for name in _WORK:
        on = {x: _throughput(x, name, precision) for x in {device, cpu} if x is not None}
        speeds[name] = {"default": on[device], "cpu": on.get(cpu, math.nan)}
    return speeds


def _print_findings(findings: list[Finding]) -> None:
    rows = [["method", "precision", "value", "expected", ""]]
    for method, precision, value, expected, right in findings:
        verdict = "right" if right else "WRONG"
        rows.append([method, precision, short(value, 9), short(expected, 9), verdict])
    print("", *table(rows), sep="\n")


def run(format: str) -> None:
    device = default_device()
    setting = {
        "versions": f"alleejax {__version__}, JAX {jax.__version__}, "
        f"Python {platform.python_version()}",
        "devices": [f"{x} ({x.device_kind})" for x in jax.local_devices()],
        "default": str(device),
        "schedule": current_schedule().value,
    }
    if format == "table":
        for name, x in setting.items():
            print(printable(f"{name}: {', '.join(x) if isinstance(x, list) else x}"), flush=True)
    precisions = ["float32"] if device.platform == "tpu" else ["float64", "float32"]
    if device.platform == "tpu":
        note("A TPU has no float64, so give every command --float32.")

    findings = []
    with progress("doctor", len(precisions) * len(CHECKS)) as advance:
        for finding in (x for precision in precisions for x in _findings(precision)):
            findings.append(finding)
            advance(1)
    wrong = sum(not x.right for x in findings)
    speeds = {} if wrong else _speeds(precisions[0])

    if format == "json":
        print_json(setting | {"checks": [x._asdict() for x in findings], "throughput": speeds})
    else:
        _print_findings(findings)
        rows = [[name, *(short(x, 3) for x in on.values())] for name, on in speeds.items()]
        heading = [f"throughput in {precisions[0]}", "default device", "CPU"]
        print("", *table([heading, *rows]) if rows else [], sep="\n")
    if wrong:
        note(f"{wrong} of {len(findings)} values are wrong. Do not trust results from {device}.")
        raise typer.Exit(1)
