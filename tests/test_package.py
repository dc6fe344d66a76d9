"""What holds for the whole public interface."""

import subprocess
import sys

import jax
import numpy as np
import pytest

import alleejax as aj

KEY = jax.random.key(0)
MODEL = aj.Cooperative(1.5, 1, 1, 0.3)
# Each takes the model and one more number.
CALLS = {
    "drift": aj.drift,
    "mean_field": lambda m, x: aj.mean_field(m, 3, x),
    "log_mte": aj.log_mte,
    "wkb": aj.wkb.log_quasi_stationary,
    "establishment": lambda m, x: aj.log_establishment(m, 3, x),
    "transition": lambda m, x: aj.log_transition(m, x, 3, 1),
    "survival": lambda m, x: aj.ExtinctionTime(m, x).log_survival(1),
    "simulation": lambda m, x: (
        aj.simulate_extinction(KEY, m, x, runs=2, t_max=1, max_events=99).time
    ),
}


@pytest.mark.parametrize("name", CALLS)
def test_odd_arguments_give_an_error_or_a_value(name):
    call = CALLS[name]
    for bad in (np.nan, -1):
        with pytest.raises(ValueError, match="must be"):
            call(MODEL, bad)
        with pytest.raises(ValueError, match="mu ="):
            call(aj.Cooperative(bad, 1, 1, 0.3), 2)
    with pytest.raises(TypeError, match="real number"):
        call(MODEL, "two")
    with pytest.raises(TypeError, match="instance of a Model"):
        call("model", 2)
    if name != "mean_field":  # whose times have axes of their own
        with pytest.raises(ValueError, match="broadcast"):
            call(aj.Cooperative([1, 2, 3], 1, 1, 0.3), [1, 2])
    assert call(MODEL, []).size == 0
    assert not np.isnan(call(MODEL, 0)).any()
    try:
        assert not np.isnan(call(MODEL, 1e18)).any()
    except ValueError as error:
        assert "limit" in str(error)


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


LAW = aj.ExtinctionTime(MODEL, 3)
OF_A_MODEL = [
    aj.fixed_points,
    aj.mte,
    aj.elasticity,
    aj.wkb.log_mte,
    aj.wkb.action,
    aj.wkb.validity,
    aj.stationary,
    aj.quasi_stationary,
    lambda model: aj.log_mte_profile(model, 4),
]
OF_A_NUMBER = [
    LAW.quantile,
    lambda x: LAW.sample(KEY, x),
    lambda x: aj.log_mte_profile(MODEL, x),
    lambda x: aj.stationary(MODEL, x),
    lambda x: aj.ExtinctionTime(MODEL, x).log_std(),
    lambda x: aj.minimum_viable_population(MODEL, 1, x),
    lambda x: aj.simulate(KEY, MODEL, 3, [1], runs=x),
    lambda x: aj.log_likelihood(MODEL, aj.Extinctions(x, 1, True)),
]


def test_the_other_functions_refuse_odd_arguments_too():
    for bad in (np.nan, -1):
        for call in OF_A_MODEL:
            with pytest.raises(ValueError, match="mu ="):
                call(aj.Cooperative(bad, 1, 1, 0.3))
        for call in OF_A_NUMBER:
            with pytest.raises(ValueError, match=r"must|negative|missing"):
                call(bad)
    for call in OF_A_NUMBER:
        with pytest.raises(ValueError, match=r"must|limit"):
            call(1e18)


def test_a_large_vmap_holds_a_few_numbers_a_point_and_no_states():
    slopes = jax.jit(jax.vmap(jax.grad(lambda mu: aj.log_mte(aj.Cooperative(mu, 1, 1, 1e-3), 9))))
    memory = slopes.lower(jax.ShapeDtypeStruct((10**6,), float)).compile().memory_analysis()
    assert memory.temp_size_in_bytes < 40 * 8 * 10**6
