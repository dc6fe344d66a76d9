"""Counts that are not the true size."""

import math
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.scipy.special import erfc
from jaxtyping import Array, Float

from .._numerics.binomial import log_binomial, log_poisson
from ._base import Model, field, positive
from ._wrappers import Wrapper, layer_of, with_each_layer

Number = Float[Array, "*#shape"]
COUNT_DISTRIBUTIONS = ("detection", "effort", "error")
# A normal score whose tail is 0 in a float64.
_BEYOND_FLOATS = 40.0
# An error this small counts as none, and its square does not yet underflow in float32.
_NO_ERROR = 1e-15
_OPTIONAL: dict[str, Any] = {"default": None, "kw_only": True, "metadata": {"optional": True}}


def rounding_edges(count: Number, n: Number, error: Number) -> tuple[Number, Number]:
    """The ends of the range of lognormal estimates that round to the count, as normal scores."""
    error, log_size = jnp.maximum(error, _NO_ERROR), jnp.log(jnp.maximum(n, 1))
    low, high = ((jnp.log(jnp.maximum(count, 1) + k) - log_size) / error for k in (-0.5, 0.5))
    return jnp.where(count > 1, low, -_BEYOND_FLOATS), high


def _log_rounded(count: Number, n: Number, error: Number) -> Number:
    """log(Φ(high) − Φ(low)). Exact counts skip Φ, which is most of the cost of a table."""
    exactly = jnp.where(count == n, 0, -jnp.inf).astype(n.dtype)

    def with_error() -> Number:
        low, high = rounding_edges(count, n, error)
        # The difference is taken in the nearer tail, where it does not cancel.
        near, far = jnp.where(low > 0, low, -high), jnp.where(low > 0, high, -low)
        chance = (erfc(near / math.sqrt(2)) - erfc(far / math.sqrt(2))) / 2
        is_in_range = chance > jnp.finfo(chance.dtype).tiny ** 0.9
        log = jnp.where(is_in_range, jnp.log(jnp.where(is_in_range, chance, 1)), -jnp.inf)
        # It cancels between close edges too. Around their middle z, for a width w, it is
        # w φ(z) (1 + (z² − 1) w²/24 + O(z⁴w⁴)).
        z = (low + high) / 2
        width = jnp.log1p(1 / (jnp.maximum(count, 1) - 0.5)) / jnp.maximum(error, _NO_ERROR)
        is_narrow = (count > 1) & (width < jnp.finfo(chance.dtype).eps ** 0.2)
        z, width = jnp.where(is_narrow, z, 0), jnp.where(is_narrow, width, 1)
        series = jnp.log(width / math.sqrt(2 * math.pi)) - z**2 / 2
        log = jnp.where(is_narrow, series + jnp.log1p((z**2 - 1) * width**2 / 24), log)
        return jnp.where((count > 0) & (n > 0), log, exactly)

    return jax.lax.cond(error != 0, with_error, lambda: exactly)


class Hint(NamedTuple):
    """Roughly, the true size that one count points to, and its standard deviation."""

    size: Number
    spread: Number


class Observed(Wrapper):
    """An observation model: how `Counts` arise from the true size n. The dynamics are unchanged.

    Give exactly one of `detection`, `effort` and `error`. For another distribution of the counts,
    write a subclass with its own `log_chance`.

    Attributes:
        detection: each individual is seen with this chance, so a count is binomial.
        effort: a count is Poisson, of the mean effort·n.
        error: a count is lognormal, of the median n and with this standard deviation of its
            logarithm. It need not be whole, and is 0 only where n is.
        initial: the first size of a series is Poisson of this mean, and all counts are scored.
            Without it, that size has a flat prior, and the first counts are taken as given.

    >>> model = aj.Observed(aj.Linear(b=0, d=0), detection=0.5, initial=4)
    >>> round(float(aj.log_likelihood(model, aj.Counts(time=[0], count=[0]))), 6)
    -2.0
    """

    detection: jax.Array | None = field(upper=1.0, **_OPTIONAL)
    effort: jax.Array | None = field(**_OPTIONAL)
    error: jax.Array | None = positive(**_OPTIONAL)
    initial: jax.Array | None = field(**_OPTIONAL)
    _absent: tuple[str, ...] = eqx.field(static=True, default=(), kw_only=True, repr=False)
    _is_rounded: bool = eqx.field(static=True, default=False, kw_only=True, repr=False)
    _takes_variables: ClassVar[bool] = True

    def __check_init__(self) -> None:
        absent = tuple(
            name for name in (*COUNT_DISTRIBUTIONS, "initial") if getattr(self, name) is None
        )
        object.__setattr__(self, "_absent", absent)
        given = [name for name in COUNT_DISTRIBUTIONS if name not in absent]
        if self._count_distribution is not None and len(given) != 1:
            raise TypeError(
                "Observed needs exactly one of detection=, effort= and error=, "
                f"not {' and '.join(given) or 'none'}."
            )
        if observer(self.model) is not None:
            raise TypeError("This model is observed already. Wrap its `.model` instead.")

    @property
    def _count_distribution(self) -> str | None:
        """The name of the built-in distribution, or None for a subclass's own."""
        if type(self).log_chance is not Observed.log_chance:
            return None
        if self._is_rounded:
            return "rounded"
        return next((name for name in COUNT_DISTRIBUTIONS if name not in self._absent), "")

    def log_chance(self, count: Number, n: Number) -> Number:
        """The log probability, or density, of one count where the true size is n.

        It is written for one point, one count and one n, as `rates` is. Under a tolerance, a large
        n need not be whole.
        """
        if self.detection is not None:
            return log_binomial(count, n, self.detection)
        if self.effort is not None:
            return log_poisson(count, self.effort * n)
        assert self.error is not None
        if self._is_rounded:
            return _log_rounded(count, n, self.error)
        log_count, log_n = (jnp.log(jnp.where(x > 0, x, 1)) for x in (count, n))
        score = (log_count - log_n) / self.error
        log = -(score**2) / 2 - log_count - jnp.log(math.sqrt(2 * math.pi) * self.error)
        return jnp.where((count > 0) & (n > 0), log, jnp.where(count == n, 0, -jnp.inf))

    def _hint(self, count: Number) -> Hint | None:
        if self._count_distribution is None:
            return None
        if self.detection is not None:
            spread = jnp.sqrt((count + 1) * (1 - self.detection)) / self.detection
            return Hint(count / self.detection, spread)
        if self.effort is not None:
            return Hint(count / self.effort, jnp.sqrt(count + 1) / self.effort)
        assert self.error is not None
        return Hint(count, count * self.error)


class Rounded(Observed):
    """Lognormal estimates, rounded, whose `error` may be 0. The counts are then exact."""

    error: jax.Array | None = field(**_OPTIONAL)
    _is_rounded: bool = eqx.field(static=True, default=True, kw_only=True, repr=False)


def rounded(model: Model) -> Model:
    """The same model, for lognormal estimates that were rounded, to at least 1 where n ≥ 1.

    Their chances add up to 1 over whole counts, as those of exact counts do, which are the limit of
    a small `error`. So the two can be ranked by their likelihoods. A density could not: at a whole
    count it has a spike on the equal true size, which grows without limit as `error` falls.
    """

    def of_layer(layer: Wrapper) -> Model:
        is_lognormal = isinstance(layer, Observed) and layer._count_distribution == "error"
        return layer._with(_is_rounded=True) if is_lognormal else layer

    return with_each_layer(model, of_layer)


def with_known_error(model: Model, variance: Number) -> Model:
    """The model with this variance added to that of the log count, if its counts are lognormal."""

    def of_layer(layer: Wrapper) -> Model:
        if not (
            isinstance(layer, Observed)
            and layer._count_distribution in ("error", "rounded", "dispersed")
        ):
            return layer
        assert layer.error is not None
        both = jnp.sqrt(layer.error**2 + jnp.where(variance > 0, variance, 1))
        return layer._with(error=jnp.where(variance > 0, both, layer.error))

    return with_each_layer(model, of_layer)


def observer(model: Model) -> Observed | None:
    """The layer that says how counts are made. Without one, they are exact."""
    return layer_of(model, Observed)


def unobserved(model: Model) -> Model:
    """The same population, counted exactly."""
    return with_each_layer(model, lambda x: x.model if isinstance(x, Observed) else x)
