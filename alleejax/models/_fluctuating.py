"""Environmental noise."""

from typing import ClassVar

import jax

from ._base import Rates, each_rate
from ._structure import Structure
from ._wrappers import Wrapper


class Fluctuating(Wrapper):
    """Environmental stochasticity: good and bad years, without autocorrelation.

    +1 and −1, each at variance·n(n−1)/2, beside the model's own jumps

    The drift is unchanged. `variance` is the environmental variance σ²ₑ of viability analysis, per
    unit of time. In a large population, log n then drifts at the growth rate less variance/2.

    >>> model = aj.Fluctuating(aj.Linear(b=0, d=1), variance=2)
    >>> round(float(aj.mte(model, n0=1)), 6)
    1.0
    """

    variance: jax.Array

    _too_large: ClassVar[str] = (
        "more states matter than this method's limit, as environmental noise gives the size a long "
        "tail; add crowding to the model, or use `forecast` with a tolerance"
    )
    _needs_one_variable: ClassVar[str] = (
        "it does not say how the variables share good and bad years"
    )
    _rates_are_safe = Wrapper._rates_are_safe  # type: ignore[assignment]
    leading_rates = Wrapper.leading_rates
    subleading_rates = Wrapper.subleading_rates
    _limits = Wrapper._limits
    _keeps_the_drift = True

    @property
    def jumps(self) -> tuple[int, ...]:  # type: ignore[override]
        return (*self.model.jumps, 1, -1)

    def rates(self, n: jax.Array) -> Rates:
        noise = self.variance * (n * (n - 1) / 2)
        return [*each_rate(self.model, n), noise, noise]

    @property
    def _structure(self) -> Structure:
        return Structure(has_noise=True)

    def _variance(self) -> jax.Array:
        return self.variance
