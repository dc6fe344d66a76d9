"""Sharded arrays. JAX makes its devices once, so `test_sharding.py` runs these in a new process."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.sharding import AxisType, NamedSharding, PartitionSpec

import alleejax as aj
from tests.support import Neural, assert_close, network

K = np.linspace(20, 50, 40)
BY_X = PartitionSpec("x")


def model(K):
    return aj.MateLimited(1, K, 1.2, 5)


def log_mte(K):
    return aj.log_mte(model(K))


def risk(K):
    return aj.ExtinctionTime(model(K), 10, n_max=150).log_cdf(20.0)


def gradient(K):
    return jax.grad(lambda K: log_mte(K).sum())(K)


def simulated(K):
    return aj.simulate(jax.random.key(0), model(K), 5, [2.0, 1.0], runs=3).count


def sharded(x, kind=AxisType.Explicit, shape=(4,), spec=BY_X):
    mesh = jax.make_mesh(shape, ("x", "y")[: len(shape)], (kind,) * len(shape))
    return jax.device_put(x, NamedSharding(mesh, spec))


def assert_like(found, expected, given):
    assert_close(found, expected, 1e-10)
    assert found.sharding.is_equivalent_to(given.sharding, found.ndim)


@pytest.mark.parametrize("kind", [AxisType.Explicit, AxisType.Auto])
@pytest.mark.parametrize("function", [log_mte, simulated, risk])
def test_a_plain_call_gives_a_result_that_is_sharded_like_its_input(function, kind):
    assert_like(function(given := sharded(K, kind)), function(K), given)


@pytest.mark.parametrize(
    ("function", "how"),
    [
        *((gradient, how) for how in ("explicit", "automatic", "shard_map")),
        (log_mte, "in_shardings"),
        (jax.vmap(log_mte), "explicit"),
        (risk, "shard_map"),
    ],
)
def test_each_device_computes_its_own_points_and_nothing_is_gathered(function, how):
    given = sharded(K, AxisType.Explicit if how in ("explicit", "shard_map") else AxisType.Auto)
    if how == "shard_map":
        mesh = given.sharding.mesh
        lowered = jax.jit(jax.shard_map(function, mesh=mesh, out_specs=BY_X)).lower(given)
    elif how == "in_shardings":
        lowered = jax.jit(function, in_shardings=given.sharding).lower(K)
    else:
        lowered = jax.jit(function).lower(given)
    compiled = lowered.compile()
    assert not re.search(r"all-gather|all-to-all|collective-permute|f64\[40\]", compiled.as_text())
    assert_like(compiled(given), function(K), given)


@pytest.mark.parametrize("kind", [AxisType.Explicit, AxisType.Auto])
def test_two_axes_of_a_grid_are_sharded_by_different_inputs(kind):
    rows = sharded(K[:4, None], kind, (2, 2), PartitionSpec("x", None))
    columns = sharded(np.arange(1.0, 7), kind, (2, 2), PartitionSpec("y"))
    found = aj.log_mte(model(rows), columns)
    assert_close(found, aj.log_mte(model(K[:4, None]), np.arange(1.0, 7)), 1e-12)
    assert found.addressable_shards[0].data.shape == (2, 3)


def test_the_gradient_of_shared_weights_is_summed_over_the_devices():
    def slopes(K):
        def total(bias):
            net = jax.tree.map(lambda x: x + bias if isinstance(x, jax.Array) else x, network())
            return aj.log_mte(Neural(net, K), 5).sum()

        return jax.grad(total)(0.1)

    assert_close(jax.jit(slopes)(sharded(K)), slopes(K), 1e-10)


def test_a_likelihood_takes_sharded_data():
    times = np.linspace(1, 4, 8)
    data = aj.Extinctions(1, sharded(times), True)
    found = aj.log_likelihood(aj.Linear(0, 1), data)
    assert_close(found, -times.sum(), 1e-10)
    assert len(found.devices()) == 4


@pytest.mark.parametrize("function", [log_mte, gradient, risk, simulated])
def test_a_result_lives_where_its_inputs_were_committed(function):
    third = jax.devices()[2]
    found = function(jax.device_put(K, third))
    assert (found.devices(), found.committed) == ({third}, True)
    assert_close(found, function(K), 1e-12)


def test_inputs_on_different_devices_are_refused():
    first, second = (jax.device_put(jnp.ones(2), x) for x in jax.devices()[:2])
    with pytest.raises(ValueError, match="Move them to one"):
        aj.log_mte(aj.Linear(0, first), second)


def test_rates_may_call_back_and_close_over_a_tracer():
    def drift(births, K):
        class Talking(aj.Model):
            K: jax.Array
            jumps = (1, -1)

            def rates(self, n):
                jax.debug.callback(lambda _: None, n)
                return births * n, n * n / self.K

        return aj.drift(Talking(K), 5.0)

    assert_close(drift(2.0, sharded(K, AxisType.Auto)), 10 - 25 / K, 1e-14)
    assert_close(jax.jit(drift)(2.0, K), 10 - 25 / K, 1e-14)


def test_the_times_of_a_simulation_may_be_sharded():
    def counts(ts):
        return aj.simulate(jax.random.key(0), model(20), 3, ts, runs=2).count

    assert_close(counts(sharded(K / 50)), counts(K / 50), 0)
