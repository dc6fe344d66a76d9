"""What holds for the whole public interface."""

import re
import subprocess
import sys

import jax
import pytest

import alleejax as aj
from tests.support import ROOT

KEY = jax.random.key(0)
MODEL = aj.Cooperative(1.5, 1, 1, 0.3)


@pytest.mark.slow
def test_every_kernel_lowers_for_cuda_and_tpu():
    def everything(model, key):
        law = aj.ExtinctionTime(model, 5, n_max=100)
        return (
            jax.value_and_grad(aj.log_mte)(model),
            aj.log_mte_profile(model, 9),
            aj.wkb.log_mte(model),
            aj.mean_field(model, 3, [1.0]),
            aj.log_establishment(model, 2, 9),
            aj.quasi_stationary(model, 60),
            aj.stationary(model, 60),
            law.log_prob(1.0),
            law.sample(key, 4),
            aj.simulate(key, model, 5, [1.0], runs=8),
        )

    exported = jax.export.export(jax.jit(everything), platforms=["cuda", "tpu"])(MODEL, KEY)
    assert exported.platforms == ("cuda", "tpu")
    assert "callback" not in exported.mlir_module()


def test_importing_changes_nothing_and_loads_no_heavy_library():
    code = """
import sys, warnings, jax, equinox
before = dict(jax.config.values), list(warnings.filters)
import alleejax as aj
aj.log_mte, aj.wkb.log_mte, aj.ExtinctionTime, aj.simulate, aj.Counts, aj.log_likelihood
assert before == (jax.config.values, warnings.filters)
assert not {"matplotlib", "pandas", "xarray", "zarr", "optax", "numpyro"} & sys.modules.keys()
"""
    subprocess.run([sys.executable, "-c", code], check=True)


def test_a_large_vmap_holds_a_few_numbers_a_point_and_no_states():
    slopes = jax.jit(jax.vmap(jax.grad(lambda mu: aj.log_mte(aj.Cooperative(mu, 1, 1, 1e-3), 9))))
    memory = slopes.lower(jax.ShapeDtypeStruct((10**6,), float)).compile().memory_analysis()
    assert memory.temp_size_in_bytes < 40 * 8 * 10**6


def test_the_experiments_use_only_the_public_interface():
    """But for the one that times the general elimination, which no user can choose."""
    for path in set(ROOT.glob("experiments/**/*.py")) - {
        ROOT / "experiments/benchmarks/kernels.py"
    }:
        assert not re.search(r"alleejax\.|aj(\.\w+)*\._", path.read_text("utf-8")), path
