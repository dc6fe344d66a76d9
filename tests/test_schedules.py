"""The accelerator's schedule, run on the CPU, gives what the CPU's gives."""

import re

import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import pytest

import alleejax as aj
from alleejax._batching import schedule
from alleejax.exact.fast import _by_segments
from alleejax.simulation import _lanes
from tests.support import Signed, assert_close

KEY = jax.random.key(3)
MU = np.array([0.0, 0.4, 0.9, 1.5, -1.0, 2.0, 1.1])
SWAP = [[0, 0.5], [0.7, 0]]
NOISY = aj.Observed(aj.Fluctuating(aj.Linear(0.3, 0.25), 0.04), error=0.2)
COUNTS = aj.Counts(time=[0, 1, 3], count=[40, 52, 31])


def cooperative(mu=MU, jump=1):
    return aj.Cooperative(mu, 0.2, 1, 0.02, jump, jump, jump)


@pytest.fixture
def accelerator(monkeypatch):
    """With three points to a tile, so that small grids have several tiles, and lanes a queue."""
    monkeypatch.setenv("ALLEEJAX_SCHEDULE", "accelerator")
    monkeypatch.setattr(schedule, "WIDEST", 3)
    monkeypatch.setattr(_lanes, "WIDEST", 8)
    monkeypatch.setattr(_by_segments, "WIDEST", 2**12)


@pytest.fixture
def both(accelerator, monkeypatch):
    def run(function):
        found = function()
        monkeypatch.setenv("ALLEEJAX_SCHEDULE", "cpu")
        return zip(jax.tree.leaves(found), jax.tree.leaves(function()), strict=True)

    return run


def risks(mu):
    """The late density from one individual is a mixture, which needs the fallback."""
    law = aj.ExtinctionTime(aj.MateLimited(1, 20 + 30 * mu, 1.5, 6), 1, n_max=200)
    return law._at(jnp.array([[2.0], [60.0]]), jnp.array([[2], [1]]))


slow = pytest.mark.slow
QUANTITIES = [
    pytest.param(lambda: aj.log_mte(cooperative(), 9, target=2), id="mean time"),
    pytest.param(lambda: aj.log_mte(cooperative(jump=2), 9), id="litters", marks=slow),
    pytest.param(lambda: aj.elasticity(cooperative()), id="elasticity", marks=slow),
    pytest.param(lambda: aj.wkb.log_mte(cooperative()), id="WKB", marks=slow),
    pytest.param(lambda: aj.log_establishment(cooperative(), 3, 150), id="establishment"),
    pytest.param(lambda: aj.ExtinctionTime(cooperative(), 9).log_cdf(30.0), id="risk"),
    pytest.param(lambda: aj.ExtinctionTime(cooperative(), 9).sample_log(KEY), id="sample"),
    pytest.param(
        lambda: jax.jit(lambda mu: jax.jvp(risks, (mu,), (mu,)))(abs(MU)), id="traced", marks=slow
    ),
    pytest.param(
        lambda: aj.log_transition(aj.Linear(1, 1.1), np.arange(1, 1200, 2), 600, 0.5),
        id="many rows, some of which outgrow a table",
        marks=slow,
    ),
    pytest.param(
        lambda: jax.jit(aj.log_mte)(aj.Switching(cooperative(), {"deaths": [0.8, 1.3]}, SWAP), 9),
        id="two environments",
        marks=slow,
    ),
    pytest.param(
        lambda: aj.log_mte(aj.Catastrophes(cooperative(), 0.2, 0.5), 9), id="crashes", marks=slow
    ),
    pytest.param(lambda: aj.log_likelihood(NOISY, COUNTS, tolerance=1e-3), id="filter", marks=slow),
]


@pytest.mark.filterwarnings("ignore:.* points give NaN")
@pytest.mark.parametrize("quantity", QUANTITIES)
def test_results_agree_to_rounding(both, quantity):
    for found, expected in both(quantity):
        assert np.isfinite(expected).mean() > 0.5
        assert_close(found, expected, 1e-10)


@pytest.mark.filterwarnings("ignore:.* points give NaN")
def test_runs_agree_event_for_event(both):
    """Some runs pass more times in a block than are recorded at once, and some are cut short."""
    model, ts = aj.Logistic([1.0, 3.0, -1.0], 1, 12), np.linspace(0, 6, 70)
    for found, expected in both(
        lambda: (
            aj.simulate(KEY, model, 4, ts, runs=25, max_events=300),
            aj.simulate_extinction(KEY, model, 4, runs=25, t_max=9.0, max_events=300),
        )
    ):
        np.testing.assert_allclose(found, expected, rtol=1e-14)


def test_many_states_of_one_point_give_the_closed_form(accelerator):
    """From one individual the mean time is −ln(1 − b/d)/b. Pure deaths give a harmonic number."""
    size = 10_000
    falling = aj.log_mte(aj.Linear(0, 2), size, target=3)
    assert_close(
        falling, float(mpmath.log((mpmath.harmonic(size) - mpmath.harmonic(3)) / 2)), 1e-14
    )
    profile = aj.log_mte_profile(aj.Linear(0.999, 1), size)
    assert_close(profile[:2], [-np.inf, np.log(-np.log1p(-0.999) / 0.999)], 1e-13)
    assert_close(profile[size], aj.log_mte(aj.Linear(0.999, 1), size), 1e-13)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.* points give NaN")
@pytest.mark.parametrize("jump", [1, 2])
def test_the_scan_agrees_with_the_pass_through_the_states(both, jump):
    def model(mu):
        return aj.Cooperative(mu, 1e-3, 1, 4e-7, jump, jump, 1)

    def log_mte(mu):
        return aj.log_mte(model(mu), 5001)

    mu = np.array([0.0, 1.4, -1.0])
    for found, expected in both(
        lambda: (jax.jvp(log_mte, (mu,), (0 * mu + 1,)), aj.log_mte_profile(model(mu), 9000))
    ):
        assert_close(found, expected, 1e-10)


@pytest.mark.slow
def test_what_the_scan_cannot_serve_goes_to_the_elimination(accelerator):
    assert aj.log_mte(aj.SIS(1, 0, 6000), 5000) == np.inf
    assert aj.diagnose(Signed(1e6, 6000.5), 5000) == aj.Status.BAD_RATE


def lowered(function, platform):
    argument = jax.ShapeDtypeStruct((10**6,), jnp.zeros(()).dtype)
    return jax.jit(function).trace(argument).lower(lowering_platforms=(platform,)).as_text()


def test_the_schedule_follows_the_device_that_a_program_is_compiled_for(monkeypatch):
    def wkb(platform):
        return lowered(lambda mu: aj.wkb.action(cooperative(mu)), platform)

    monkeypatch.delenv("ALLEEJAX_SCHEDULE", raising=False)
    assert "tensor<4x250000xf64>" in wkb("cuda")
    assert "tensor<3907x256xf64>" in wkb("cpu")
    monkeypatch.setenv("ALLEEJAX_SCHEDULE", "cpu")
    assert "tensor<3907x256xf64>" in wkb("cuda")
    monkeypatch.setenv("ALLEEJAX_SCHEDULE", "gpu")
    with pytest.raises(ValueError, match="must be cpu or accelerator"):
        aj.log_mte(cooperative(1.0), 3)


@pytest.mark.slow
def test_in_float32_no_program_holds_a_64_bit_value(float32):
    def everything(mu):
        model, litters = cooperative(mu), cooperative(mu[:9], jump=2)
        return (
            jax.grad(lambda mu: aj.log_mte(cooperative(mu)).sum())(mu),
            aj.log_mte(litters),
            aj.log_mte_profile(cooperative(mu[0]), 5000),
            aj.wkb.log_mte(model),
            aj.mean_field(model, 3, 1.0),
            aj.log_establishment(model, 2, 9),
            aj.quasi_stationary(litters, 60),
            jax.grad(lambda mu: risks(mu).sum())(mu),
            aj.ExtinctionTime(model, 5).sample(KEY),
            aj.ExtinctionTime(litters, 5, n_max=60).sample(KEY),
            aj.simulate(KEY, model, 5, [1.0, 2.0], runs=2),
        )

    # Attributes such as `array<i64: 0>` and `dense<…> : tensor<2xi64>` describe shapes.
    operations = re.findall(
        r"= .*-> .*|= stablehlo.(?:iota|constant).*", lowered(everything, "tpu")
    )
    types = (re.split(r" : (?=[(t])", line)[-1] for line in operations)
    assert not {x for x in types if re.search(r"[x<](f|u?i)64>", x)}
