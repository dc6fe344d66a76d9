"""Counts that are not the true size."""

import math
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.scipy.special import erfc, gammaln
from jaxtyping import Array, Float

from ._base import Model, field, positive
from ._wrappers import Wrapper, layer_of, with_inner

Number = Float[Array, "*#shape"]
LAWS = ("detection", "effort", "error")
# A normal score whose tail is 0 in a float64.
_BEYOND_FLOATS = 40.0
_OPTIONAL: dict[str, Any] = {"default": None, "kw_only": True, "metadata": {"optional": True}}


def log_poisson(k: Number, mean: Number) -> Number:
    """In the form of Loader (2000), whose terms do not cancel at large counts."""
    some, positive = jnp.where(k > 0, k, 1), jnp.where(mean > 0, mean, 1)
    excess = (positive - some) / some
    is_near = abs(excess) < 0.5
    log_ratio = jnp.where(
        is_near, jnp.log1p(jnp.where(is_near, excess, 0)), jnp.log(positive / some)
    )
    # From 16 on, four terms of Stirling's series reach the precision of a float64.
    few, square = jnp.minimum(some, 16), 1 / some**2
    series = (1 / 12 - (1 / 360 - (1 / 1260 - square / 1680) * square) * square) / some
    direct = gammaln(few + 1) - few * jnp.log(few) + few
    peak = jnp.where(some < 16, direct, jnp.log(2 * math.pi * some) / 2 + series)
    log = jnp.where(mean > 0, some * (log_ratio - excess) - peak, -jnp.inf)
    return jnp.where(k > 0, log, -mean)


class Hint(NamedTuple):
    """Roughly, the true size that one count points to, and its standard deviation."""

    size: Number
    spread: Number


class Observed(Wrapper):
    """How `Counts` are made from the true size n. It changes nothing else.

    Give exactly one of the first three. Or else write a subclass with its own `log_chance`.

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

    def __check_init__(self) -> None:
        absent = tuple(name for name in (*LAWS, "initial") if getattr(self, name) is None)
        object.__setattr__(self, "_absent", absent)
        given = [name for name in LAWS if name not in absent]
        if self._law is not None and len(given) != 1:
            raise TypeError(
                "Observed needs exactly one of detection=, effort= and error=, "
                f"not {' and '.join(given) or 'none'}."
            )
        if observer(self.model) is not None:
            raise TypeError("This model is observed already. Wrap its `.model` instead.")

    @property
    def _law(self) -> str | None:
        """The name of the built-in law, or None for a subclass's own."""
        if type(self).log_chance is not Observed.log_chance:
            return None
        return next((name for name in LAWS if name not in self._absent), "")

    def log_chance(self, count: Number, n: Number) -> Number:
        """The log probability, or density, of one count where the true size is n.

        It is written for one point, one count and one n, as `rates` is. Under a tolerance, a large
        n need not be whole.
        """
        if self.detection is not None:
            missed, share = jnp.maximum(n - count, 0), self.detection
            log = log_poisson(count, share * n) + log_poisson(missed, (1 - share) * n)
            log -= log_poisson(n, n)
            return jnp.where(n >= count, log, -jnp.inf)
        if self.effort is not None:
            return log_poisson(count, self.effort * n)
        assert self.error is not None
        log_count, log_n = (jnp.log(jnp.where(x > 0, x, 1)) for x in (count, n))
        score = (log_count - log_n) / self.error
        log = -(score**2) / 2 - log_count - jnp.log(math.sqrt(2 * math.pi) * self.error)
        return jnp.where((count > 0) & (n > 0), log, jnp.where(count == n, 0, -jnp.inf))

    def _hint(self, count: Number) -> Hint | None:
        if self._law is None:
            return None
        if self.detection is not None:
            spread = jnp.sqrt((count + 1) * (1 - self.detection)) / self.detection
            return Hint(count / self.detection, spread)
        if self.effort is not None:
            return Hint(count / self.effort, jnp.sqrt(count + 1) / self.effort)
        assert self.error is not None
        return Hint(count, count * self.error)


class Rounded(Observed):
    """A lognormal estimate of the size, rounded to a whole number; and to 1 at least, if n is.

    Its chances add up to 1 over whole counts, as those of exact counts do, which are the case
    `error` = 0. So the two can be ranked by their likelihoods, where a density could not.
    """

    error: jax.Array | None = field(**_OPTIONAL)

    @property
    def _law(self) -> str:
        return "rounded"

    def edges(self, count: Number, n: Number) -> tuple[Number, Number]:
        """Of the estimates that round to the count, as standard normal scores."""
        assert self.error is not None
        # So small an error is none, and its square is still a float32.
        error, log_size = jnp.maximum(self.error, 1e-15), jnp.log(jnp.maximum(n, 1))
        low, high = ((jnp.log(jnp.maximum(count, 1) + k) - log_size) / error for k in (-0.5, 0.5))
        return jnp.where(count > 1, low, -_BEYOND_FLOATS), high

    def log_chance(self, count: Number, n: Number) -> Number:
        """Exact counts are spared the error function, which is most of the cost of a table."""
        exactly = jnp.where(count == n, 0, -jnp.inf).astype(n.dtype)
        return jax.lax.cond(self.error != 0, lambda: self._with_error(count, n), lambda: exactly)

    def _with_error(self, count: Number, n: Number) -> Number:
        low, high = self.edges(count, n)
        # The difference is taken in the nearer tail, where it does not cancel.
        near, far = jnp.where(low > 0, low, -high), jnp.where(low > 0, high, -low)
        chance = (erfc(near / math.sqrt(2)) - erfc(far / math.sqrt(2))) / 2
        is_possible = (count > 0) & (n > 0) & (chance > jnp.finfo(chance.dtype).tiny ** 0.9)
        log = jnp.log(jnp.where(is_possible, chance, 1))
        return jnp.where(is_possible, log, jnp.where(count == n, 0, -jnp.inf))


def observer(model: Model) -> Observed | None:
    """The layer that says how counts are made. Without one, they are exact."""
    return layer_of(model, Observed)


def unobserved(model: Model) -> Model:
    """The same population, counted exactly."""
    if not isinstance(model, Wrapper):
        return model
    if isinstance(model, Observed):
        return model.model
    return with_inner(model, unobserved(model.model))
