"""The binomial law, against mpmath."""

import jax
import mpmath
import numpy as np
import pytest

from alleejax._numerics.binomial import binomial


@pytest.mark.parametrize("p", [1e-9, 0.03, 0.5, 0.8, 1 - 1e-9])
def test_chances_keep_their_digits_at_many_trials(p):
    n = np.repeat([0, 1, 2, 15, 16, 17, 300, 65_000], 5).astype(np.int32)
    deviations = np.tile([-20, -2, 0, 2, 20], 8) * np.sqrt(n * p * (1 - p) + 0.1)
    m = np.clip(np.round(n * p + deviations), 0, n).astype(np.int32)
    found = jax.jit(jax.vmap(binomial, (0, 0, None)))(n, m, np.array(p))
    with mpmath.workdps(40):
        pairs, x = zip(n.tolist(), m.tolist(), strict=True), mpmath.mpf(p)
        want = [float(mpmath.binomial(a, b) * x**b * (1 - x) ** (a - b)) for a, b in pairs]
    np.testing.assert_allclose(found, want, rtol=2e-12)
