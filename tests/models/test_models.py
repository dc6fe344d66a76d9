import math

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import alleejax as aj
from tests.support import assert_close


@pytest.mark.parametrize(
    ("model", "want"),
    [
        (aj.Cooperative(2, 3, 5, 7), [8, 18, 20, 28]),
        (aj.MateLimited(2, 8, 1, 4), [8, 6]),
        (aj.MateLimited(2, 8, 1, 4, acts_on="birth"), [6, 4]),
        (aj.Linear(2, 3, 1), [9, 12]),
        (aj.Logistic(3, 1, 8), [12, 8]),
        (aj.Ricker(2, 1, 0.5, 3), [8 * np.exp(-8), 4]),
        (aj.Hassell(2, 1, 0.5, 2), [8 / 9, 4]),
        (aj.SIS(2, 1, 8), [4, 4]),
        (aj.SIS(2, 1, 3), [0, 4]),
        (aj.Reactions({"2X -> 3X": 3, "3 X → 0": 7, "0 -> X": 2, "X + X -> X": 1}), [18, 28, 2, 6]),
    ],
)
def test_rates_at_four(model, want):
    assert_close(model.rates(4.0), want, 1e-14)


def test_scales_give_the_papers_rates():
    by_b = aj.Cooperative.from_scales(N=50, R0=2, B=6, gamma=25)
    by_delta = aj.Cooperative.from_scales(N=50, R0=2, delta=np.sqrt(2), gamma=25)
    for model in (by_b, by_delta):
        assert_close(jax.tree.leaves(model), [50, 2, 25, 0.06], 1e-14)


def test_a_model_prints_its_values():
    assert repr(aj.Linear([1, 2], 1 / 3)) == "Linear(b=[1.0, 2.0], d=0.333333, immigration=0.0)"
    assert "b=f64[99]" in repr(aj.Linear(np.ones(99), 1))


@pytest.mark.parametrize("births", [np.exp, math.exp, lambda n: max(n, 1)])
def test_rates_that_cannot_be_traced_get_a_remedy(births):
    class Own(aj.Model):
        d: jax.Array
        jumps = (1, -1)

        def rates(self, n):
            return births(n), self.d * n

    with pytest.raises(TypeError, match=r"Own\.rates\. Use jax\.numpy"):
        aj.log_mte(Own(1), 3)


@pytest.mark.parametrize(
    ("make", "error", "message"),
    [
        (lambda: aj.Linear("1", 2), TypeError, "b must be a real number"),
        (lambda: aj.Linear(1j, 2), TypeError, "b must be a real number"),
        (lambda: aj.Linear([1, 2], [1, 2, 3]), ValueError, r"b \(2,\), d \(3,\)"),
        (lambda: aj.Cooperative(1, 1, 1, 1, a=1.5), ValueError, "a = 1.5"),
        (lambda: aj.MateLimited(1, 1, 1, 1, "births"), ValueError, "acts_on"),
        (lambda: aj.Cooperative.from_scales(N=9, R0=1, delta=1), ValueError, "give B"),
        (lambda: aj.Reactions({"X -> Y": 1}), ValueError, "one species"),
        (lambda: aj.regime(aj.Logistic(1, 2, 5)), ValueError, "b ≥ d"),
        (lambda: aj.log_mte(aj.Linear), TypeError, "instance"),
    ],
)
def test_mistakes_are_named(make, error, message):
    with pytest.raises(error, match=message):
        make()


@given(st.text("X Y0123+*->→∅\n²", max_size=12) | st.text(max_size=8))
def test_any_reaction_text_gives_a_jump_or_a_clear_error(text):
    try:
        assert aj.Reactions({text: 1.0}).jumps[0] != 0
    except ValueError as error:
        assert repr(text) in str(error)
