"""Reference cases, models of a user's own, and the measure of error that the tests share."""

import json
import os
from collections import defaultdict
from pathlib import Path

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import alleejax as aj

ROOT = Path(__file__).parents[1]
REFERENCE = json.loads((ROOT / "tests" / "reference.json").read_text())
REFERENCE |= json.loads((ROOT / "tests" / "timeline.json").read_text())
STATIC = ("a", "b", "c", "acts_on")


def assert_close(got, want, tolerance):
    """|got − want| ≤ tolerance · max(1, |want|), with infinities and NaN in the same places."""
    got, want = np.broadcast_arrays(np.asarray(got, float), np.asarray(want, float))
    finite = np.isfinite(want)
    np.testing.assert_array_equal(got[~finite], want[~finite])
    error = np.abs(got[finite] - want[finite]) / np.maximum(1, np.abs(want[finite]))
    assert np.all(error <= tolerance), f"error {np.max(error):.3g}\n{got}\n{want}"


def build(case):
    model = getattr(aj, case["model"])(**case["params"])
    for name, values in case.get("wrappers", {}).items():
        model = getattr(aj, name)(model, **values)
    return model


def families(quantity, keep=lambda case: True):
    """The reference cases as grids, so that each kind of model compiles once: (model, cases)."""
    groups = defaultdict(list)
    for case in filter(keep, REFERENCE[quantity]):
        groups[jax.tree.structure(build(case))].append(case)
    return [
        pytest.param(
            jax.tree.map(lambda *x: np.stack(x), *map(build, cases)),
            cases,
            id=cases[0]["model"] + str(build(cases[0]).jumps).replace(" ", ""),
        )
        for cases in groups.values()
    ]


def column(cases, key, default=np.nan):
    return np.array([case.get(key, default) for case in cases], float)


def public_data(name):
    if "ALLEEJAX_DATA" not in os.environ:
        pytest.skip("set ALLEEJAX_DATA to the folder of public data")
    return Path(os.environ["ALLEEJAX_DATA"]) / name


class Predation(aj.Model):
    r: jax.Array
    K: jax.Array
    attack: jax.Array
    jumps = (1, -1)

    def rates(self, n):
        return self.r * n, self.r * n**2 / self.K + self.attack * n / (1 + n / 10)


class Signed(aj.Model):
    """Births that turn negative above K, unless K is whole and they stop there."""

    r: jax.Array
    K: jax.Array
    jumps = (1, -1)

    def rates(self, n):
        return self.r * n * (1 - n / self.K), n


class Neural(aj.Model):
    net: eqx.nn.MLP = aj.field(shared=True)
    K: jax.Array
    jumps = (1, -1)

    def rates(self, n):
        return n * jax.nn.softplus(1 + self.net(jnp.tanh(n / 10))), n * (0.5 + n / self.K)


def network(seed=0):
    return eqx.nn.MLP("scalar", "scalar", 3, 1, jnp.tanh, key=jax.random.key(seed))
