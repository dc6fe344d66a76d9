"""One of two processes that share arrays: on_two_hosts.py RANK PORT."""

import sys
import warnings

import jax
import numpy as np
from jax.experimental import multihost_utils
from jax.sharding import AxisType, NamedSharding, PartitionSpec
from scipy import stats

import alleejax as aj


def check(kind):
    mesh = jax.make_mesh((2,), ("hosts",), (kind,))

    def spread(values):
        values, sharding = np.asarray(values, float), NamedSharding(mesh, PartitionSpec("hosts"))
        return jax.make_array_from_callback(values.shape, sharding, values.__getitem__)

    def expect(found, want):
        whole = multihost_utils.process_allgather(found, tiled=True)
        np.testing.assert_allclose(whole, want, rtol=1e-8, atol=1e-12)

    d, n0 = np.array([1.0, 2, 3, 4]), np.array([1, 2, 3, 4])
    deaths, starts = aj.Linear(0, spread(d)), spread(n0)
    mean = np.cumsum(1 / n0) / d
    found = aj.mte(deaths, starts)
    assert not found.is_fully_addressable
    expect(found, mean)
    with jax.set_mesh(mesh):
        gradient = jax.grad(lambda x: aj.log_mte(aj.Linear(0, x), 1).sum())(deaths.d)
    expect(gradient, -1 / d)
    expect(aj.diagnose(deaths, starts), 0 * d)
    expect(aj.regime(deaths), [aj.Regime.DOOMED] * 4)
    expect(aj.log_establishment(aj.Linear(1, spread(d)), 1, 2), -np.log1p(d))
    expect(aj.ExtinctionTime(deaths, starts).log_cdf(1), n0 * np.log1p(-np.exp(-d)))
    expect(aj.log_transition(deaths, starts, 1, 1), stats.binom.logpmf(1, n0, np.exp(-d)))
    expect(aj.mte(aj.Stages(deaths, [0], {"d": [2]}), starts), mean / 2)
    expect(aj.simulate(jax.random.key(0), deaths, starts, [0], runs=1).count[:, 0, 0], n0)
    expect(aj.simulate_extinction(jax.random.key(0), deaths, starts, runs=1).events[:, 0], n0)
    expect(aj.mte(aj.Fluctuating(deaths, spread(d)), 1), 1 / d)
    noisy = aj.simulate_extinction(jax.random.key(0), aj.Fluctuating(deaths, spread(d)), 1, runs=1)
    expect(noisy.events, np.ones((4, 1)))
    expect(aj.ExtinctionTime(deaths, 1).quantile(0.5), np.log(2) / d)
    expect(aj.ExtinctionTime(deaths, 1).log_std(), -np.log(d))
    expect(aj.ExtinctionTime(deaths, 1).sample(jax.random.key(0)) > 0, True)
    expect(aj.ExtinctionTime(aj.Stages(deaths, [0], {"d": [2]}), 1).log_survival(1), -2 * d)
    expect(aj.quasi_stationary(deaths).log_rate, np.log(d))
    expect(aj.elasticity(deaths, lambda model: aj.log_mte(model, 1)).d, -1)
    expect(aj.minimum_viable_population(deaths, 0.01), [1, 1, 1, 1])
    expect(aj.fixed_points(aj.Logistic(spread(d) + 1, 1, 10)).capacity, 10)
    expect(aj.wkb.action(aj.SIS(spread(d) + 1, 1, 10)), 10 * (np.log(d + 1) - 1 + 1 / (d + 1)))
    expect(aj.mean_field(deaths, starts, [0])[:, 0], n0)
    data = aj.Extinctions(1, spread(d), spread([1, 1, 1, 0]))
    expect(aj.log_likelihood(aj.Linear(0, 2), data), 3 * np.log(2) - 2 * d.sum())
    assert "Linear" in repr(deaths)
    with warnings.catch_warnings(record=True, action="always") as caught:
        expect(aj.mte(aj.Linear(0, spread([1, 1, -1, 1])), 1), [1, 1, np.nan, 1])
    assert any("1 of 4 points give NaN. At the first, (2,), d = -1" in str(x) for x in caught)


if __name__ == "__main__":
    rank, address = int(sys.argv[1]), f"127.0.0.1:{sys.argv[2]}"
    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_cpu_collectives_implementation", "gloo")
    jax.distributed.initialize(
        address, 2, rank, cluster_detection_method="deactivate", coordinator_bind_address=address
    )
    for kind in (AxisType.Auto, AxisType.Explicit):
        check(kind)
