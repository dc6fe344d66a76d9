import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

from alleejax._numerics.threefry import threefry, uniform, words_of
from alleejax._numerics.variates import draw_log_gamma, draw_log_poisson, stream


def test_threefry_gives_the_known_answers_of_random123():
    key = np.uint32([[0, 0xFFFFFFFF, 0x13198A2E], [0, 0xFFFFFFFF, 0x03707344]])
    counter = np.uint32([[0, 0xFFFFFFFF, 0x243F6A88], [0, 0xFFFFFFFF, 0x85A308D3]])
    want = [[0x6B200159, 0x1CB996FC, 0xC4923A9C], [0x99BA4EFE, 0xBB002BE7, 0x483DF7A0]]
    np.testing.assert_array_equal(jax.jit(threefry)(tuple(key), tuple(counter)), want)


def test_draws_without_a_64_bit_counter_are_jaxs_own(float32):
    key = jax.random.key(5)
    np.testing.assert_array_equal(words_of(key), jax.random.bits(key, (2,), np.uint32))
    np.testing.assert_array_equal(
        uniform(key, (9, 50)), jax.random.uniform(key, (9, 50), minval=2**-24)
    )


@pytest.mark.parametrize(
    ("draw", "law"), [(draw_log_gamma, stats.gamma), (draw_log_poisson, stats.poisson)]
)
def test_variates_of_any_size_follow_their_law(draw, law):
    key, labels = (np.uint32(1), np.uint32(2)), jnp.arange(4000)
    many = jax.jit(jax.vmap(lambda i, x: draw(stream(key, i), x), (0, None)))
    for mean in (1, 7, 12, 300, 1e9):
        x = np.exp(many(labels, np.log(mean)))
        if law is stats.poisson:  # spread each atom evenly over its own probability
            x, u = np.round(x), np.random.default_rng(0).random(4000)
            levels = law(mean).cdf(x - 1) + u * law(mean).pmf(x)
        else:
            levels = law(mean).cdf(x)
        assert stats.kstest(levels, "uniform").pvalue > 1e-3
    scores = np.expm1(many(labels, np.log(1e18)) - np.log(1e18)) * 1e9
    assert stats.kstest(scores, "norm").pvalue > 1e-3
