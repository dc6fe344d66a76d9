"""NaN, negative, zero, huge, empty and mis-shaped arguments, to every public function."""

import dataclasses
import inspect
import re
from pathlib import Path

import jax
import numpy as np
import pytest
from matplotlib.figure import Figure

import alleejax as aj

KEY = jax.random.key(0)


def model(mu=1.5):
    return aj.Cooperative(mu, 1, 1, 0.3)


def law(m, n0=3, **options):
    return aj.ExtinctionTime(m, n0, **options)


def likelihood(kind, *columns):
    return aj.log_likelihood(model(), kind(*columns))


OF_A_MODEL = {
    "fixed_points": lambda m: aj.fixed_points(m).capacity,
    "regime": aj.regime,
    "mte": aj.mte,
    "log_mte_profile": lambda m: aj.log_mte_profile(m, 4),
    "elasticity": lambda m: aj.elasticity(m).mu,
    "wkb.log_mte": aj.wkb.log_mte,
    "action": aj.wkb.action,
    "validity": aj.wkb.validity,
    "stationary": lambda m: aj.stationary(m).log_pmf,
    "quasi_stationary": lambda m: aj.quasi_stationary(m).log_rate,
}
# Each takes a model, and a number that broadcasts with it.
OF_A_NUMBER = {
    "drift": aj.drift,
    "mean_field": lambda m, x: aj.mean_field(m, x, 1),
    "log_mte": aj.log_mte,
    "target": lambda m, x: aj.log_mte(m, 3, target=x),
    "log_quasi_stationary": aj.wkb.log_quasi_stationary,
    "log_establishment": lambda m, x: aj.log_establishment(m, 3, x),
    "log_transition": lambda m, x: aj.log_transition(m, x, 3, 1),
    "log_survival": lambda m, x: law(m, x).log_survival(1),
    "quantile": lambda m, x: law(m).quantile(x),
    "log_std": lambda m, x: law(m, x).log_std(),
    "sample": lambda m, x: law(m, x).sample(KEY),
    "minimum_viable_population": lambda m, x: aj.minimum_viable_population(m, 1, x),
    "simulate": lambda m, x: aj.simulate(KEY, m, x, [1], runs=2, max_events=99).events,
    "simulate_extinction": lambda m, x: aj.simulate_extinction(KEY, m, 3, runs=2, t_max=x).time,
}
# Each takes one whole number that sets the size of something.
OF_A_SIZE = [
    lambda x: law(model()).sample(KEY, (x,)),
    lambda x: aj.log_mte_profile(model(), x),
    lambda x: aj.stationary(model(), x),
    lambda x: aj.simulate(KEY, model(), 3, [1], runs=x),
    lambda x: aj.log_mte(aj.Cooperative(1.5, 1, 1, 0.3, a=x)),
    lambda x: aj.fit(model(), aj.Counts([0, 1], [2, 3]), free="mu", starts=x),
]


def assert_value_or_message(call, *arguments):
    try:
        assert not np.isnan(call(*arguments)).any()
    except ValueError as error:
        assert re.search("limit of|must", str(error))


@pytest.mark.parametrize("name", OF_A_MODEL)
def test_odd_parameters(name):
    call = OF_A_MODEL[name]
    for bad in (np.nan, -1, np.inf):
        with pytest.raises(ValueError, match=f"mu = {bad} must be"):
            call(model(bad))
    with pytest.raises(TypeError, match="instance of a Model"):
        call("model")
    assert not np.isnan(call(model(0))).any()
    assert_value_or_message(call, model(1e18))
    assert call(model([])).size == 0


@pytest.mark.parametrize("name", OF_A_NUMBER)
def test_odd_numbers(name):
    call = OF_A_NUMBER[name]
    for bad in (np.nan, -1):
        with pytest.raises(ValueError, match=f"= {bad} must"):
            call(model(), bad)
        with pytest.raises(ValueError, match="mu ="):
            call(model(bad), 1)
    for bad in ("two", [[1, 2], [3]]):
        with pytest.raises(TypeError, match="real number"):
            call(model(), bad)
    with pytest.raises(TypeError, match="instance of a Model"):
        call("model", 1)
    with pytest.raises(ValueError, match="broadcast"):
        call(model([1, 2, 3]), [0, 1])
    assert not np.isnan(call(model(), 0)).any()
    assert_value_or_message(call, model(), 1e18)
    assert call(model(), []).size == 0


@pytest.mark.parametrize("call", OF_A_SIZE)
def test_odd_sizes(call):
    for bad in (np.nan, -1, 2.5, 1e18):
        with pytest.raises(ValueError, match=r"must|limit"):
            call(bad)
    for bad in ([], [[1, 2], [3]], "two"):
        with pytest.raises(TypeError, match="one whole number"):
            call(bad)


def test_none_is_a_number_nowhere_but_as_a_default():
    for name in OF_A_NUMBER.keys() - {"log_mte", "log_survival", "log_std", "sample", "simulate"}:
        with pytest.raises(TypeError, match="not None"):
            OF_A_NUMBER[name](model(), None)


def test_rates_that_overflow_are_named():
    for call in (aj.drift, OF_A_NUMBER["mean_field"]):
        with pytest.raises(ValueError, match="not finite"):
            call(model(), 1e300)


def test_diagnose_tells_and_never_raises():
    codes = aj.diagnose(model([np.nan, -1, 0, 1e18, 1, 1, 1]), [3, 3, 3, 3, -1, 0, 1e18])
    bad, many = aj.Status.BAD_PARAMETER, aj.Status.TOO_MANY_STATES
    assert codes.tolist() == [bad, bad, 0, many, aj.Status.BAD_ARGUMENT, 0, many]


def test_what_no_window_will_hold_is_refused():
    # The capacity is 141 million, and a rare decline from there outweighs never having grown.
    with pytest.raises(ValueError, match="limit of 4,194,304"):
        aj.log_transition(model(1e15), 3, 4, 1)
    with pytest.raises(ValueError, match="limit of 4,194,304"):
        law(model(1e15)).log_survival(np.inf)


def test_odd_data():
    kinds = [
        lambda x: likelihood(aj.Extinctions, x, 1, True),
        lambda x: likelihood(aj.Establishments, 1, True, x),
        lambda x: likelihood(aj.Counts, [[0, 1]], np.reshape(x, (-1, 1)) + np.array([0, 1])),
    ]
    for call in kinds:
        for bad, message in {-1: "is negative", 2.5: "not a whole", 1e9: "limit of"}.items():
            with pytest.raises(ValueError, match=f"row .*{message}"):
                call(bad)
        assert call([]) == 0
    with pytest.raises(ValueError, match="n0 is missing"):
        kinds[0](np.nan)
    with pytest.raises(ValueError, match="do not broadcast"):
        aj.Extinctions([1, 2], [1, 2, 3], True)


@pytest.mark.parametrize("bad", [np.nan, -1, 0, 1e18, [], [[1, 2], [3]], None], ids=str)
def test_functions_of_other_things(bad):
    data = aj.Establishments(1, np.arange(16) < 12, 200)
    fit = aj.fit(aj.Linear(4, 1), data, free="b", starts=1)
    calls = [
        lambda: aj.fit(aj.Linear(4, 1), bad, free="b"),
        lambda: aj.fit(aj.Linear(4, 1), data, free=bad),
        lambda: fit.interval(bad),
        lambda: fit.interval("b", bad),
        lambda: fit.profile("b", bad),
        lambda: aj.compare(bad),
        lambda: aj.allee_test(KEY, fit, fit, replicates=bad),
        lambda: aj.allee_test(bad, fit, fit),
        lambda: aj.elasticity(model(), bad),
        lambda: aj.sweep(lambda x: {"y": x}, {"x": bad}),
        lambda: aj.field(lower=bad, upper=-1),
        lambda: aj.abundance(model(), bad),
        lambda: aj.assess(bad, 20),
        lambda: aj.plan(model(), bad),
        lambda: aj.propagate(bad, [0, 1], 1),
        lambda: aj.risk_statement(bad, 20),
        lambda: aj.forecast(model(), bad, 1),
        lambda: aj.plot.trajectory(model(), bad),
        lambda: aj.plot.forecast(model(), bad, [1]),
        lambda: aj.plot.residuals(bad),
        lambda: aj.plot.fit(bad),
        lambda: aj.plot.policy(bad),
        lambda: aj.plot.starts(bad, up_to=5),
        lambda: aj.plot.quasi_stationary(bad),
        lambda: aj.wkb.path(bad),
        lambda: aj.optimal_policy(bad, [0], 5, choices=[0, 1]),
        lambda: aj.plot.profile(fit, "b", level=bad),
        lambda: aj.plot.growth(bad),
        lambda: aj.plot.risk(model(), 3, [bad, [1]]),
        lambda: aj.plot.curve([1, 2], bad),
        lambda: aj.plot.mte([1, 2], bad),
        lambda: aj.plot.paths([1, 2], bad),
        lambda: aj.plot.abundance(bad),
        lambda: aj.plot.heat_map([1, 2], [1], bad, ax=Figure().subplots()),
        lambda: aj.plot.mte_map([1, 2], [1], bad, ax=Figure().subplots()),
        lambda: aj.plot.regimes([1, 2], [1], bad, ax=Figure().subplots()),
    ]
    for call in calls:
        with pytest.raises((TypeError, ValueError), match=r"must|Give|There is no") as caught:
            call()
        assert "alleejax" in Path(caught.traceback[-1].path).parts


@pytest.mark.parametrize(
    "valid",
    [
        aj.MateLimited(1, 30, 1.2, 5),
        aj.Linear(1, 2),
        aj.Logistic(2, 1, 9),
        aj.Ricker(2, 1, 0.1),
        aj.Hassell(2, 1, 0.1),
        aj.SIS(2, 1, 9),
    ],
    ids=lambda valid: type(valid).__name__,
)
def test_every_field_of_every_model_is_checked(valid):
    for name in (x.name for x in dataclasses.fields(valid) if x.name != "acts_on"):
        for bad in (np.nan, -1):
            with pytest.raises(ValueError, match=f"{name} = {bad} must"):
                aj.regime(dataclasses.replace(valid, **{name: bad}))


def test_no_public_function_is_left_out_here():
    here = Path(__file__).read_text("utf-8")
    for prefix, module in {"aj": aj, "aj.wkb": aj.wkb, "aj.plot": aj.plot}.items():
        for name in (x for x in module.__all__ if inspect.isfunction(getattr(module, x))):
            assert re.search(rf"{prefix}\.{name}\b", here), name


def test_a_model_can_be_built_under_a_transfer_guard():
    with jax.transfer_guard("disallow"):
        law = aj.ExtinctionTime(aj.Linear(0.5, 1), 3)
    assert (law.model.b, law.n0) == (0.5, 3)
