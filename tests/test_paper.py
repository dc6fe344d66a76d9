"""The paper's claims, in numbers."""

import numpy as np

import alleejax as aj
from experiments.paper.figures import error_model, threshold_model


def error(model):
    return np.abs(np.expm1(aj.wkb.log_mte(model) - aj.log_mte(model)))


def test_wkb_agrees_away_from_the_threshold_and_fails_near_it():
    for kind in ("weak", "strong"):
        near, far = error(error_model(kind, 0.004, (np.array([0.15, 5]) / 0.004) ** 2))
        assert near > 0.5
        assert far < 0.05


def test_the_criterion_is_not_enough_beside_the_saddle_node():
    model = aj.Cooperative(0.01, 2, 25, 0.06)
    assert aj.wkb.validity(model) > 7
    assert round(float(error(model)) + 1) == 12


def test_at_the_threshold_more_turnover_shortens_life():
    for kind in ("cooperative", "mate-limited"):
        times = aj.log_mte(threshold_model(kind, np.array([[1], [5], [10]]), np.array([4, 7])))
        assert np.all(np.diff(times, axis=0) < 0)
    # For the mate-limited model that is only a change of the unit of time.
    np.testing.assert_allclose(times[0] - times[2], np.log(10))


def test_the_saddle_node_of_the_mate_limited_model_is_at_24_over_49():
    codes = aj.regime(aj.MateLimited(1, 600, 49 / 24 * np.array([1 + 1e-9, 1 - 1e-9]), 100))
    assert codes.tolist() == [aj.Regime.DOOMED, aj.Regime.STRONG]
