"""Rates that follow measured quantities, such as rainfall."""

from collections.abc import Iterator, Mapping

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array, Float

from .._numerics.arrays import as_floats, concrete
from .._output.text import unknown
from ._base import Model, Rule, field, parameters, with_parameters
from ._factors import Scaling
from ._lists import Dated, as_list, described, list_of_times, rule_for_each
from ._structure import Moment, Structure


class Covariates(Dated, Scaling):
    """Rates that depend log-linearly on measured covariates, such as rainfall.

    From the time `at[i]` on, each parameter named in `slopes` is multiplied by
    exp(Σ slope × value), summed over its covariates, with entry i of their `values`.

    The first values hold before `at[0]`, and the last ones for ever. Values are not centred, so
    the model's own parameters are those where all values are 0.

    Args:
        model: any model.
        at: rising times, on a last axis. The clock is as for `Stages`.
        values: as `{"rain": […]}`, with an entry for each time.
        slopes: as `{"births": {"rain": 0.3}}`, for the names that `Switching` takes. That slope is
            the parameter `births_rain`, and has no bounds.

    >>> model = aj.Covariates(aj.Linear(b=0, d=1), [0], {"cold": [2]}, {"d": {"cold": 0.5}})
    >>> round(float(aj.log_mte(model, n0=1)), 6)
    -1.0
    """

    _slopes: dict[str, jax.Array] = field(lower=-np.inf)
    _covariates: tuple[str, ...] = field(static=True)
    # The name that is scaled, and the covariate, of each slope.
    _terms: tuple[tuple[str, str], ...] = field(static=True)

    def __init__(
        self,
        model: Model,
        at: ArrayLike,
        values: Mapping[str, ArrayLike],
        slopes: Mapping[str, Mapping[str, ArrayLike]],
    ):
        example = "{'births': {'rain': 0.3}}"
        self._set_names(model, "slopes", slopes, example)
        if not (isinstance(values, Mapping) and all(isinstance(x, str) for x in values)):
            raise TypeError(f"values must be a dict, such as {{'rain': […]}}, not {values!r:.80}.")
        if not all(isinstance(x, Mapping) for x in slopes.values()):
            raise TypeError(f"slopes must hold a dict for each name, as in {example}.")
        columns = {"at": (times := list_of_times(at))}
        for name, given in values.items():
            column = columns[f"values[{name!r}]"] = as_list(name, given)
            if column.shape[-1:] != times.shape[-1:]:
                raise ValueError(
                    f"The values of {name} have the shape {column.shape}. Their last axis needs "
                    f"the length {times.shape[-1]}: one for each time in `at`."
                )
        self._tabulate(columns)
        self._covariates = tuple(values)
        self._terms = tuple((name, x) for name, each in slopes.items() for x in each)
        for _, covariate in self._terms:
            if covariate not in values:
                raise ValueError("slopes: " + unknown("covariate", covariate, values))
        self._slopes = {f"{k}_{x}": as_floats(f"{k}_{x}", slopes[k][x]) for k, x in self._terms}
        if len(self._slopes) < len(self._terms):
            raise ValueError(f"Two of {self._terms} give one name to their slopes. Rename one.")

    def __repr__(self) -> str:
        return described(self, ["at", "values", "slopes"])

    @property
    def values(self) -> dict[str, Float[Array, "*grid times"]]:
        return {name: self._table[..., i, :] for i, name in enumerate(self._covariates, 1)}

    @property
    def slopes(self) -> dict[str, dict[str, Float[Array, "*grid"]]]:
        return {
            name: {x: self._slopes[f"{k}_{x}"] for k, x in self._terms if k == name}
            for name in self._names
        }

    def _factors(self) -> dict[str, Float[Array, "*grid times"]]:
        table, column = self._own_table(), {x: i for i, x in enumerate(self._covariates, 1)}

        def exponent(slopes: Mapping[str, Array]) -> Array:
            terms = (x[..., None] * table[..., column[name], :] for name, x in slopes.items())
            return sum(terms, 0 * table[..., 0, :])

        return {name: jnp.exp(exponent(slopes)) for name, slopes in self.slopes.items()}

    @property
    def _structure(self) -> Structure:
        return Structure(stages=1 + self._table.shape[-1])

    def _during(self, moment: Moment) -> Model:
        i = jnp.maximum(jnp.sum(self._change_times() <= moment.time) - 1, 0)
        return self._scaled({name: x[i] for name, x in self._factors().items()})

    def _without_the_past(self) -> Model:
        at, origin = concrete((self.at, self._origin))
        if at.ndim > 1 or origin.ndim or np.any(at[1:] > origin):
            return self
        return self._scaled({name: x[..., -1] for name, x in self._factors().items()})

    def _caveats(self, horizon: float) -> Iterator[str]:
        at, origin = concrete((self.at, self._origin))
        # The last values are taken to cover as long an interval as the ones before them.
        usual = np.max(np.diff(at)[..., -1:], initial=0)
        if at.shape[-1] > 1 and origin.max() + horizon > at.max() + 1.01 * usual:
            yield (
                f"The values of {' and '.join(self._covariates)} end at the time {at.max():g}, and "
                "the last are held from there on. To change that, give values for later times."
            )

    def _rules(self) -> Iterator[Rule]:
        yield from super()._rules()
        table, factors = self._own_table(), self._factors()
        for i, name in enumerate(self._covariates, 1):
            column, text = table[..., i, :], "be a finite number, so fill in row {i}"
            yield rule_for_each(jnp.isfinite(column), f"values[{name!r}]", column, text)
        for name, x in factors.items():
            yield rule_for_each(x < np.inf, f"the factor on {name}", x, "be finite; lower a slope")
        if self._may_break_rules:
            # A last axis lets each parameter broadcast with its factors at all the times.
            values = {name: x[..., None] for name, x in parameters(self.model).items()}
            inner = with_parameters(self.model, values)
            for kept, name, _, text in self._rules_under(inner, factors):
                is_kept = jnp.all(jnp.atleast_1d(kept), axis=-1)
                yield Rule(is_kept, f"under each value of the covariates, {name}", None, text)
