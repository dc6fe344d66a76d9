"""Coordinates for parameters without bounds that do not depend on their units or their origin.

In births of n·exp(a + slope·year), a step in `slope` alone moves the rates 2,000 times as much as
one in `a`, and in almost the same way. So each such parameter gets a direction that changes the
logarithms of the rates, over the rows and sizes of the data, by at most 1, and in a way that the
directions before it cannot. That is Gram–Schmidt on the gradients of those logarithms.
"""

from collections.abc import Sequence

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from .._numerics.arrays import Either, concrete, float_type, in_float64
from ..data._observations import Counts, Extinctions
from ..models._base import Model, at_rows, each_rate, parameters, with_parameters
from ..models._regimes import in_regime
from ..models._structure import Moment
from ..models._wrappers import structure
from ._coordinates import Coordinates
from ._terms import Term

Derivatives = Float[np.ndarray, "rates coordinates"]
# Rows and sizes at which the rates are probed.
_ROWS, _SIZES = 512, 8
# Other starts are drawn from within three units, and so from most of the span.
_UNITS_IN_THE_SPAN = 6


@eqx.filter_jit
def _log_rate_jacobian(
    coordinates: Coordinates,
    values: Float[Array, " coordinates"],
    shape: tuple[int, ...],
    rows: Int[Array, " rows"],
    times: Float[np.ndarray, " rows"],
    sizes: Float[np.ndarray, " sizes *variables"],
) -> Float[Array, "rates coordinates"]:
    def log_rates(values: Float[Array, " coordinates"]) -> Float[Array, " rates"]:
        model: Model = with_parameters(coordinates.start, coordinates.split(values))
        by_row = parameters(at_rows(model, shape, rows))
        by_row = {name: jnp.broadcast_to(x, rows.shape) for name, x in by_row.items()}

        def at(row: dict[str, jax.Array], time: Either) -> Float[Array, "sizes jumps"]:
            regime = in_regime(with_parameters(model, row), Moment(jnp.asarray(time)))
            return jax.vmap(lambda n: jnp.stack(each_rate(regime, n)))(sizes)

        return jnp.log(jax.vmap(at)(by_row, times)).ravel()

    return jax.jacfwd(log_rates)(values)


def _derivatives_at(
    coordinates: Coordinates, terms: Sequence[Term], x: np.ndarray
) -> tuple[Derivatives, np.ndarray]:
    """d log rate / d parameter, and d parameter / d coordinate."""
    values, steps = coordinates.values_and_derivatives(x.astype(float_type()))
    parts = []
    for term in terms:
        rows = np.unique(term.outcomes.source if len(term.outcomes.row) else 0)
        rows = rows[np.unique(np.linspace(0, len(rows) - 1, _ROWS).astype(int))]
        largest = float(np.max([term.outcomes.n0, term.outcomes.end], initial=0))
        sizes = np.round(np.geomspace(1, max(largest, 2), _SIZES)).astype(float_type())
        if variables := structure(coordinates.start).variables:
            sizes = np.repeat(sizes[:, None], variables, axis=1)
        times = np.ravel(getattr(term.data, "time", np.zeros(term.data.shape, float_type())))[rows]
        parts.append(_log_rate_jacobian(coordinates, values, term.data.shape, rows, times, sizes))
    return np.nan_to_num(np.concatenate(parts, dtype=float), posinf=0, neginf=0), np.diag(steps)


def observed_times(terms: Sequence[Term]) -> Float[np.ndarray, " times"]:
    """The distinct times at which a population was seen, in order."""
    times: list[Either] = [np.zeros(0)]
    for data in (concrete(term.data)._in_total() for term in terms):
        if isinstance(data, Counts):
            times.append(data.time[~np.isnan(data.count)])
        elif isinstance(data, Extinctions):
            times += [np.zeros(1), data.time[np.isfinite(data.time)]]
    return np.unique(np.concatenate(times))


def _on_the_datas_clock(coordinates: Coordinates, terms: Sequence[Term]) -> Coordinates:
    """A time, such as the start of a stage, moves in shares of the data's span, from any origin."""
    if len(times := observed_times(terms)) < 2:
        return coordinates
    unit = np.ptp(times) / _UNITS_IN_THE_SPAN
    scales = {name: jnp.full_like(coordinates.scales[name], unit) for name in coordinates.times}
    return Coordinates(coordinates.start, coordinates.scales | scales, coordinates.free)


def conditioned(coordinates: Coordinates, terms: Sequence[Term]) -> Coordinates:
    """The same start, with such directions for the parameters that have no bounds.

    A bounded parameter keeps its own coordinate. Where the log rates are linear in that coordinate,
    as for r in r·exp(slope·year), the new directions move it too. Where they are linear in the
    parameter, as for a slope that must be positive, the unbounded ones make up for its moves.
    """
    coordinates = _on_the_datas_clock(coordinates, terms)
    unbounded = np.all(np.isinf(coordinates.ranges()), axis=1)
    if unbounded.sum() == len(coordinates.places_of_times()):
        return coordinates
    size, noise = coordinates.size, 1e-11 if in_float64() else 1e-5
    derivatives, steps = _derivatives_at(coordinates, terms, np.zeros(size))
    moved_derivatives, moved_steps = _derivatives_at(
        coordinates, terms, np.where(unbounded, 0, 0.1)
    )

    def is_constant(here: Derivatives, there: Derivatives) -> np.ndarray:
        return ~unbounded & np.all(np.isclose(here, there, rtol=noise**0.5, atol=0), axis=0)

    effects, mixing = derivatives * steps, np.eye(size)
    earlier = list(np.flatnonzero(is_constant(effects, moved_derivatives * moved_steps)))
    for i in np.flatnonzero(unbounded):
        others = mixing[:, earlier]
        direction = mixing[:, i] - others @ np.linalg.lstsq(effects @ others, effects[:, i])[0]
        own, new = (np.abs(effects @ x).max() for x in (mixing[:, i], direction))
        if new > noise * own:
            mixing[:, i] = direction / new
            earlier.append(i)
        elif own > 0:  # it does only what the others do, and so cannot be determined
            mixing[:, i] /= own

    linear = is_constant(derivatives, moved_derivatives)
    others = mixing[:, [i for i in earlier if unbounded[i]]]
    shares = np.linalg.lstsq(effects @ others, derivatives * linear)[0]
    offsets = -others @ shares * unbounded[:, None]
    matrices = (jnp.asarray(x, float_type()) for x in (mixing, offsets))
    return Coordinates(coordinates.start, coordinates.scales, coordinates.free, *matrices)
