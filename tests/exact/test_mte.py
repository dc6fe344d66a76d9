import equinox as eqx
import jax
import jax.numpy as jnp
import mpmath as mp
import numpy as np
import pytest

import alleejax as aj
from tests import oracle
from tests.support import Neural, Predation, Signed, assert_close, column, families, network

PAPER = {"lam": 2.0, "gamma": 25.0, "beta": 0.06}


@pytest.mark.parametrize(("model", "cases"), families("log_mte"))
def test_reference_values_and_gradients(model, cases):
    def total(model):
        value = aj.log_mte(model, column(cases, "n0"), target=column(cases, "target", 0))
        return value.sum(), value

    if not any("gradient" in case for case in cases):
        assert_close(total(model)[1], column(cases, "value"), 1e-12)
        return
    gradient, value = jax.grad(total, has_aux=True)(model)
    assert_close(value, column(cases, "value"), 1e-12)
    for i, case in enumerate(cases):
        for name, want in case.get("gradient", {}).items():
            scale = case["params"][name] or 1
            assert_close(getattr(gradient, name)[i] * scale, want * scale, 1e-9)


def test_default_start_is_the_capacity_rounded_down():
    got = aj.log_mte(aj.Cooperative(mu=[5, 25, 50], **PAPER))
    assert_close(got, [1.51858205627732, 26.2955044538977, 59.6700579449297], 1e-13)


def test_a_grid_of_many_tiles_matches_mpmath_in_any_order():
    rng = np.random.default_rng(0)
    size, mu = np.exp(rng.uniform(2, 6, 9001)), rng.uniform(0.7, 1.6, 9001)
    values = {"mu": mu, "lam": 4 / size, "gamma": np.ones(9001), "beta": 6 / size**2}
    got = aj.log_mte(aj.Cooperative(**values), 20)
    for i in [*rng.integers(9001, size=6), size.argmin(), size.argmax()]:
        chain = oracle.cooperative(*(x[i] for x in values.values()))
        assert_close(got[i], oracle.log_mte(chain, 20, int(4 * size[i]) + 200), 1e-12)


@pytest.mark.parametrize("gamma", [1e-100, 1e-300, 1.0, 1e4])
def test_extreme_rates(gamma):
    want = oracle.log_mte(oracle.cooperative(1.5, 1, gamma, 0.3), 12, 200)
    assert_close(aj.log_mte(aj.Cooperative(1.5, 1, gamma, 0.3), 12), want, 1e-12)


@pytest.mark.parametrize("factor", [1e12, 1e-12, 1e150, 1e-150])
def test_rescaling_time_shifts_the_logarithm(factor):
    want = oracle.log_mte(oracle.cooperative(1.5, 1, 1, 0.3), 12, 200) - np.log(factor)
    model = aj.Cooperative(*(factor * np.array([1.5, 1, 1, 0.3])))
    assert_close(aj.log_mte(model, 12), want, 1e-13)


@pytest.mark.parametrize("b", [1, 2])
def test_elasticities_do_not_depend_on_the_unit_of_time(b):
    def exact(beta):
        return mp.log(oracle.moments(oracle.cooperative(0.5, 0.3, 1, beta, b=b), 30)[0][3])

    want = 0.6 * mp.diff(exact, 0.6, h=1e-15)
    for factor in 10.0 ** np.array([-200, -100, -15, 0, 8, 10, 12, 30, 200]):
        model = aj.Cooperative(*(factor * np.array([0.5, 0.3, 1, 0.6])), b=b)
        slopes = aj.elasticity(model, lambda model: aj.log_mte(model, 4))
        assert_close([slopes.beta, sum(jax.tree.leaves(slopes))], [want, -1], 1e-9)


def test_a_start_far_below_a_high_threshold_still_sees_the_capacity():
    values = (0.2, 4 / 4000, 1.0, 6 / 4000**2 * 0.7)
    want = oracle.log_mte(oracle.cooperative(*values), 1, 14_000)
    assert want > 100
    assert_close(aj.log_mte(aj.Cooperative(*values), 1), want, 1e-12)


@pytest.mark.parametrize(
    "model",
    [
        aj.Cooperative(0, 1, 0, 0.3),
        aj.Cooperative(0.5, 1e-6, 1, 0),
        aj.Linear(1, 1),
        aj.Linear(1.001, 1),
        aj.Linear(0, 0),
    ],
)
def test_infinite_times(model):
    assert aj.log_mte(model, 5) == np.inf


def test_nearly_critical_linear_matches_its_closed_form():
    for b in (0.0, 0.5, 0.999):
        want = np.log(-np.log1p(-b) / b) if b else 0.0
        assert_close(aj.log_mte(aj.Linear(b, 1), 1), want, 1e-12)
    assert aj.log_mte(aj.Linear(0.5, 1), 0) == -np.inf


def test_parity_traps_a_population_of_even_jumps():
    model = aj.Reactions({"X -> 3X": 1.0, "2X -> 0": 0.5})
    even = oracle.generator(lambda n: {2: n, -2: mp.binomial(n, 2) / 2}, 80)[2::2, 2::2]
    want = float(mp.log(mp.lu_solve(-even, mp.ones(40, 1))[1]))
    assert_close(aj.log_mte(model, [4, 5, 1]), [want, np.inf, np.inf], 1e-12)


def test_a_bound_that_is_too_low_gives_nan_and_a_reason():
    model = aj.Cooperative(mu=50, **PAPER)
    with pytest.warns(RuntimeWarning, match="n_max"):
        got = aj.log_mte(model, n_max=[100, 150, 400, 10**6])
    assert_close(got, [np.nan, np.nan, 59.6700579449297, 59.6700579449297], 1e-13)
    codes = aj.diagnose(model, n_max=[100, 150, 400, 10**6])
    assert codes.tolist() == [aj.Status.TRUNCATED] * 2 + [aj.Status.OK] * 2


def test_too_many_states_are_refused():
    with pytest.raises(ValueError, match="100,000,000"):
        aj.log_mte(aj.Cooperative.from_scales(N=1e9, R0=1.5, B=6))
    with pytest.raises(ValueError, match="100,000,000"):
        aj.log_mte(aj.Linear(1 - 1e-12, 1), 1)


def test_a_users_model_and_a_bad_rate():
    want = oracle.log_mte(oracle.predation(1, 60, mp.mpf(1.2)), 30, 400, target=3)
    assert_close(aj.log_mte(Predation(1, 60, 1.2), 30, target=3), want, 1e-12)
    with pytest.warns(RuntimeWarning, match="negative"):
        got = aj.log_mte(Signed(2, [20, 20.5]), 5)
    chain = oracle.single_step(lambda n: 2 * n * (1 - n / 20), lambda n: n)
    assert_close(got, [oracle.log_mte(chain, 5, 20), np.nan], 1e-12)


def test_hessian_under_jit_and_vmap_matches_mpmath_also_at_a_zero_rate():
    def exact(mu, lam):
        return mp.log(oracle.mean_time(oracle.cooperative(mu, lam, 1, 0.3), 12, 120))

    hessian = jax.hessian(lambda x: aj.log_mte(aj.Cooperative(x[0], x[1], 1, 0.3), 12))
    points = np.array([[1.5, 1.0], [0.0, 1.0]])
    for point, got in zip(points, jax.jit(jax.vmap(hessian))(points), strict=True):
        want = [mp.diff(exact, tuple(point), order) for order in [(2, 0), (1, 1), (1, 1), (0, 2)]]
        assert_close(got.ravel(), want, 1e-9)


def test_a_masked_invalid_cell_leaves_a_shared_gradient_intact():
    def masked(gamma):
        value = aj.log_mte(aj.Cooperative(jnp.array([1.5, -1, jnp.nan]), 1, gamma, 0.3), 12)
        return jnp.nansum(value)

    def exact(gamma):
        return mp.log(oracle.mean_time(oracle.cooperative(1.5, 1, gamma, 0.3), 12, 120))

    assert_close(jax.grad(masked)(1.0), mp.diff(exact, 1), 1e-10)


def test_gradient_in_a_networks_weights():
    model = Neural(network(), [10.0, 14.0])
    gradient = eqx.filter_grad(lambda m: aj.log_mte(m, 6).sum())(model)
    inner, outer = ((np.array(x.weight).ravel(), np.array(x.bias)) for x in model.net.layers)

    def exact(weight):
        def births(n):
            hidden = zip([weight, *inner[0][1:]], inner[1], outer[0], strict=True)
            y = sum(v * mp.tanh(w * mp.tanh(n / 10) + b) for w, b, v in hidden) + outer[1][0]
            return n * mp.log1p(mp.exp(1 + y))

        chains = [oracle.single_step(births, lambda n, K=K: n * (0.5 + n / K)) for K in (10, 14)]
        return sum(mp.log(oracle.mean_time(chain, 6, 150)) for chain in chains)

    assert_close(gradient.net.layers[0].weight[0, 0], mp.diff(exact, inner[0][0]), 1e-9)


def test_elasticities_sum_to_minus_one_and_match_mpmath():
    slopes = aj.elasticity(aj.Cooperative(mu=[5, 25, 50], **PAPER))
    assert_close(slopes.mu + slopes.lam + slopes.gamma + slopes.beta, -1, 1e-10)

    def exact(mu):
        return mp.log(oracle.mean_time(oracle.cooperative(mu, **PAPER), 120, 400))

    assert_close(slopes.mu[2], 50 * mp.diff(exact, 50), 1e-10)


def test_profile_matches_a_dense_solve_and_counts_higher_states():
    for sizes in [(1, 1, 1), (2, 1, 3)]:
        first, _ = oracle.moments(oracle.cooperative(1.5, 0.5, 1, 0.6, *sizes), 60)
        got = aj.log_mte_profile(aj.Cooperative(1.5, 0.5, 1, 0.6, *sizes), 4)
        assert_close(got, [-np.inf, *(mp.log(x) for x in first[:4])], 1e-12)


def test_the_time_never_falls_as_the_start_grows():
    model = aj.Cooperative(mu=50, **PAPER)
    assert np.all(np.diff(aj.log_mte(model, np.arange(1, 400))) >= 0)
    assert np.all(np.diff(aj.log_mte_profile(model, 400)) >= 0)


def test_float32_holds_to_ten_thousand_states(float32):
    values = [(1.2, 4 / N, 1, 6 / N**2) for N in (10, 300, 4000)]
    got = aj.log_mte(aj.Cooperative(*np.transpose(values)), 9)
    assert got.dtype == np.float32
    assert_close(got, [oracle.log_mte(oracle.cooperative(*v), 9, 10_000) for v in values], 1e-3)


def test_float32_derivatives_hold_at_high_rates(float32):
    slopes = aj.elasticity(aj.Cooperative(8123, 0.85, 1880, 0.00106), lambda m: aj.log_mte(m, 9))
    assert_close(sum(jax.tree.leaves(slopes)), -1, 0.2)  # of terms that reach 1e4


def test_new_values_do_not_compile(compilations):
    aj.log_mte(aj.Cooperative(mu=[5, 25, 50], **PAPER))
    compilations.clear()
    aj.log_mte(aj.Cooperative(np.array([1.0, 2, 3]), 0.004, 1, 6e-6))
    assert not compilations
    jax.jit(lambda x: x + 1)(0)
    assert compilations


def test_bad_points_raise_alone_and_warn_once_in_a_grid():
    with pytest.raises(ValueError, match="mu = -1 must be finite and at least 0"):
        aj.log_mte(aj.Cooperative(mu=-1, **PAPER))
    with pytest.raises(ValueError, match=r"n0 = 2\.5 must be a whole number"):
        aj.log_mte(aj.Cooperative(mu=1, **PAPER), 2.5)
    with pytest.raises(ValueError, match="give n0"):
        aj.log_mte(aj.Cooperative(1, 0.01, 25, 0.06))
    with pytest.warns(RuntimeWarning, match="2 of 3 points") as caught:
        got = aj.log_mte(aj.Cooperative(mu=[np.nan, 25, -1], **PAPER))
    assert len(caught) == 1
    assert caught[0].filename == __file__
    assert_close(got, [np.nan, 26.2955044538977, np.nan], 1e-13)
