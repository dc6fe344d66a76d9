"""A distribution of the size, as users give one."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array, Bool, Float

from .._numerics.arrays import (
    as_floats,
    concrete,
    epsilon,
    frozen,
    has_tracers,
    power_of_two_above,
    widened,
)
from ._base import Model, datum, field, require_model
from ._structure import Environments, Structure
from ._wrappers import Wrapper, layer_of, structure, variables_of

Chances = Float[Array, "*grid sizes environments"]


class InitialDistribution(eqx.Module):
    """An uncertain start, as the `n0` of `log_mte`, `ExtinctionTime` and `risk_statement`.

    Attributes:
        distribution: the probabilities of the sizes 0, 1, 2, …, laid out as for `propagate`, with a
            total of 1. Sizes at or under the target count as extinct from the start.
        time: of the start, on the clock of `Stages`. Times to extinction are counted from it.

    >>> start = aj.InitialDistribution([0, 0.5, 0.5])
    >>> round(float(aj.mte(aj.Linear(b=0, d=1), start)), 6)
    1.25
    """

    distribution: jax.Array
    time: jax.Array

    def __init__(self, distribution: ArrayLike, time: ArrayLike = 0):
        self.distribution = as_floats("distribution", distribution)
        self.time = as_floats("time", time)
        if not (self.distribution.ndim and self.distribution.size):
            raise ValueError("distribution must list the chances of the sizes 0, 1, 2, ….")


class Started(Wrapper):
    """A model that starts from a distribution, which is the entry `_point` of the `chances`.

    Unless it `has_sizes`, they are only of the environment, and the size is `n0` as usual.
    """

    _point: jax.Array = datum()
    chances: Float[Array, "points sizes environments"] = field(shared=True)
    has_sizes: bool = eqx.field(static=True, default=True)

    @property
    def own(self) -> Float[Array, "sizes environments"]:
        """The distribution that one point starts from."""
        return self.chances[jnp.nan_to_num(frozen(self._point)).astype(np.int32)]

    @property
    def _structure(self) -> Structure:
        return Structure(has_given_environment=True, has_given_sizes=self.has_sizes)

    def _environments(self, inner: Environments) -> Environments:
        return inner._replace(first=self.own.sum(axis=0))


def state_axes(model: Model) -> tuple[int, ...]:
    """A distribution's axes: one for the size or for each variable, and then the environment's."""
    return tuple(range(-1 - max(structure(model).variables, 1), 0))


def as_one_size(model: Model, chances: Array) -> Chances:
    """The distribution with the axes of all variables flattened into one."""
    return chances.reshape(*chances.shape[: state_axes(model)[0]], -1, chances.shape[-1])


def by_environment(model: Model, distribution: Array) -> Chances:
    """The distribution with a last axis of environments, of length 1 without `Switching`."""
    require_model(model)
    count, has_axis = structure(model).environments, structure(model).switches
    chances = distribution if has_axis else distribution[..., None]
    axes = state_axes(model)
    if (
        chances.ndim < len(axes)
        or chances.shape[-1] != count
        or not all(chances.shape[i] for i in axes)
    ):
        variables = variables_of(model)
        last = f", and then one of length {count} for the environment" * has_axis
        raise ValueError(
            f"distribution has the shape {distribution.shape}. It must end in an axis for the "
            f"sizes 0, 1, 2, …{f' of each of {variables}' if variables else ''}{last}."
        )
    return chances


def is_distribution(chances: Chances, has_total_of_1: bool = False) -> Bool[Array, "*grid"]:
    """Whether no entry is negative or infinite. The total may be off by many steps' rounding."""
    are_valid = jnp.all((chances >= 0) & (chances < np.inf), axis=(-2, -1))
    sums_to_1 = abs(chances.sum(axis=(-2, -1)) - 1) <= epsilon() ** 0.4
    return are_valid & (sums_to_1 | (not has_total_of_1))


def require_distribution(chances: Chances, has_total_of_1: bool = False) -> None:
    """Raise if a single point's distribution is invalid. A traced one is not checked."""
    if (known := concrete(chances)) is None:
        return
    if np.any(wrong := ~((known >= 0) & (known < np.inf))):
        raise ValueError(f"distribution has the entry {known[wrong][0]:g}, which is no chance.")
    if has_total_of_1 and abs(known.sum() - 1) > epsilon() ** 0.4:
        raise ValueError(
            f"distribution has the total {known.sum():.9g}, and must have 1. Divide it by its "
            "total; or, if `propagate` lost the rest, give that more sizes."
        )


def start_sizes(model: Model) -> Float[Array, "sizes environments"] | None:
    """The distribution of sizes that one point starts from, or None if it starts from `n0`."""
    return x.own if (x := layer_of(model, Started)) is not None and x.has_sizes else None


def checked_chances(model: Model, start: InitialDistribution) -> Chances:
    """The start's distribution, scaled to a total of 1. It is NaN at a bad point of a grid."""
    given = by_environment(model, as_floats("distribution", start.distribution))
    if (chances := as_one_size(model, given)).ndim == 2:
        require_distribution(chances, has_total_of_1=True)
    if not start.time.ndim and (time := concrete(start.time)) is not None and not np.isfinite(time):
        raise ValueError(f"time = {time} must be finite.")
    chances = _normalised(chances, start.time)
    return chances.reshape(chances.shape[:-2] + given.shape[state_axes(model)[0] :])


@jax.jit
def _normalised(chances: Chances, time: Float[Array, "*#grid"]) -> Chances:
    shape = jnp.broadcast_shapes(chances.shape[:-2], time.shape)
    chances = jnp.broadcast_to(chances, shape + chances.shape[-2:])
    is_valid = is_distribution(chances, True) & jnp.isfinite(jnp.broadcast_to(time, shape))
    total = frozen(chances.sum(axis=(-2, -1), keepdims=True))
    return jnp.where(is_valid[..., None, None], chances / jnp.where(total > 0, total, 1), np.nan)


@jax.jit
def _highest_size(chances: Chances) -> Float[Array, "*grid"]:
    """The size above which the total probability is within the rounding of 1."""
    from_here_up = jnp.cumsum(frozen(chances).sum(axis=-1)[..., ::-1], axis=-1)
    # The last term makes the result a float, and NaN where the distribution is.
    return jnp.sum(from_here_up > epsilon(), axis=-1) - 1 + 0 * from_here_up[..., -1]


def started(model: Model, chances: Chances) -> tuple[Started, Float[Array, "*grid"]]:
    """The model with this start; and as its `n0`, the size that a table must hold."""
    shape, flat = chances.shape[:-2], chances.reshape(-1, *chances.shape[-2:])
    if not has_tracers(flat):  # so that few lengths compile
        flat = widened(flat, power_of_two_above(max(flat.shape[1], 64)), axis=1)
    points = np.arange(len(flat)).reshape(shape)
    return Started(model, points, jnp.nan_to_num(flat)), _highest_size(chances)  # type: ignore[arg-type]


def lost_already(model: Model, target: Float[Array, "*#grid"]) -> Float[Array, "*grid"] | float:
    """The chance that a `started` model begins at or under the target. Pulses may yet save it."""
    if (start := layer_of(model, Started)) is None or not start.has_sizes:
        return 0.0
    if structure(model).has_pulses:
        return 0.0
    return _chance_up_to(start.chances, start._point, target)


@jax.jit
def _chance_up_to(chances: Chances, points: Array, size: Array) -> Float[Array, "*grid"]:
    passed = jnp.cumsum(chances.sum(axis=-1), axis=-1)
    return passed[points.astype(np.int32), jnp.minimum(size, passed.shape[1] - 1).astype(np.int32)]


def in_environments_of(start: Started) -> Model:
    """The same model from any size, in the environments that its start points to."""
    if start.chances.shape[-1] == 1:
        return start.model
    return Started(start.model, start._point, start.chances.sum(1, keepdims=True), has_sizes=False)
