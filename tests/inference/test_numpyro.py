import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import pytest
from numpyro.contrib.control_flow import scan
from numpyro.infer.util import log_density
from scipy import integrate

import alleejax as aj
from alleejax.inference.numpyro import ExtinctionTimeDistribution
from tests.support import assert_close

N0, RATES = np.array([1, 3, 6]), np.array([0.5, 1.0, 2.0])
TIMES = np.array([[0.3, 1.0, 2.0], [0.5, 9.0, 1.5], [0.1, 0.7, 4.0]])


class Shared(aj.Model):
    halves: jax.Array = aj.field(shared=True)
    jumps = (-1,)

    def rates(self, n):
        return (self.halves.sum() * n,)


def pure_death(d, **options):
    return ExtinctionTimeDistribution(aj.Linear(0, d), N0, n_max=8, **options)


@pytest.mark.parametrize("build", [lambda d: aj.Linear(0, d), lambda d: Shared(jnp.full(2, d / 2))])
def test_inside_scan(build):
    def model():
        def step(_, row):
            law = ExtinctionTimeDistribution(build(row[0]), N0, n_max=8, t_max=4.0)
            return None, numpyro.sample("t", law, obs=row[1])

        scan(step, None, (jnp.array(RATES), jnp.array(TIMES)))

    d, dead = RATES[:, None], -np.expm1(-RATES[:, None] * np.minimum(TIMES, 4))
    want = np.where(TIMES < 4, N0 * d * (1 - dead) * dead ** (N0 - 1), 1 - dead**N0)
    assert_close(log_density(model, (), {}, {})[0], np.log(want).sum(), 1e-10)


def test_mean_and_variance():
    def moment(n0, end, k):
        return integrate.quad(lambda t: k * t ** (k - 1) * (1 - (-np.expm1(-t / 2)) ** n0), 0, end)[
            0
        ]

    for end in (0.5, 4.0, np.inf):
        law = pure_death(0.5, t_max=end)
        first, second = (np.array([moment(n0, end, k) for n0 in N0]) for k in (1, 2))
        np.testing.assert_allclose([law.mean, law.variance], [first, second - first**2], rtol=1e-7)


def test_support_samples_and_validation():
    law = pure_death(0.5, t_max=4.0, validate_args=True)
    assert not law.has_rsample
    assert law.support(np.array([-1, 0, 4, 5])).tolist() == [False, True, True, False]
    assert_close(law.log_prob(9.0), np.log1p(-((-np.expm1(-2.0)) ** N0)), 1e-10)
    with pytest.warns(UserWarning, match="[Oo]ut-of-support"):
        assert np.all(law.log_prob(-1.0) == -np.inf)
    for bad in ({"n0": 2.5}, {"t_max": -1.0}, {"model": aj.Linear(0, [1, -1])}):
        good = {"model": aj.Linear(0, 1), "n0": 2, "n_max": 8}
        with pytest.raises(ValueError, match=r"invalid|d = -1"):
            ExtinctionTimeDistribution(**good | bad, validate_args=True)
