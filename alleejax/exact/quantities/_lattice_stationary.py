"""The quasi-stationary distribution of a structured population."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from ..._numerics.arrays import frozen, in_float64
from ..._numerics.scaled import Scaled
from ...models._base import Model
from ...models._chain import conserves_a_total
from ...models._grid import Codes, Mask, Method, evaluate
from ...models._located import located
from ...models._regimes import Number
from ...models._status import Status, first_failure, flag, report
from ...models._structured import ByVariable
from ...models._wrappers import variables_of
from ..chain._lattice import Lattice, Tops
from ..chain._lattice_rates import Reach, Region, first_distribution, rates_at
from ..linear._blocks import factorise, layout_of, solve_scaled
from ..planning._lattice_search import allowed_change, lowered
from ..planning._lattices import Room, holds_factors, joint_outline, on_lattices, outline
from ..planning._search import distance, has_values
from ._iteration import inverse_iteration

Distribution = tuple[Float[Array, "..."], Float[Array, "*grid"]]


def _of_point(
    model: Model, ok: Mask, escapes: Mask, lattice: Lattice
) -> tuple[Distribution, Codes]:
    first, whole = frozen(first_distribution(model, lattice)), Region.of(model, lattice, target=0.0)
    tops, zero = jnp.array(lattice.tops, first.dtype), jnp.zeros((), first.dtype)
    reach = Reach.of(model, lattice, whole, tops, (first > 0) & ok)
    is_bad = jnp.any(reach.is_reached & reach.is_unsound)

    def under(tops: Tops) -> tuple[Scaled, Number, Mask]:
        region = whole.under(lattice, tops, loses=False)
        blocks = factorise(lattice, rates_at(model, lattice, region, zero, zero)[0], 0 * first)
        is_closed = layout_of(lattice).on_states(blocks.is_closed)
        is_usable = (
            ok & ~escapes & ~is_bad & ~jnp.any(is_closed & reach.is_reached & region.is_alive)
        )
        last = inverse_iteration(
            lambda x: solve_scaled(lattice, blocks, x), Scaled.of(first), region.is_alive, is_usable
        )
        return last.distribution, last.log_time, last.is_settled & is_usable

    lower = lowered(tops, reach.is_open)
    distributions, log_times, are_settled = lax.map(under, jnp.stack([tops, lower]))
    rim = distributions[0].total(~whole.under(lattice, lower, False).is_inside).log()
    is_cut = distance(*log_times) > allowed_change()
    is_cut |= rim > np.log(1e-9 if in_float64() else 1e-4)
    status = first_failure(
        flag(is_bad, Status.BAD_RATE),
        flag(~are_settled[0], Status.NO_LAW),
        flag(is_cut, Status.TRUNCATED),
    )
    by_counts = distributions[0].map(lambda x: x.reshape(-1, lattice.environments)).sum(1).log()
    inside = tuple(slice(top + 1) for top in lattice.tops[:-1])
    return (by_counts.reshape(lattice.shape[:-1])[inside], -log_times[0]), status


def quasi_stationary_on_lattice(
    model: Model, n0: ByVariable | None, n_max: ByVariable | None
) -> Distribution:
    """All points of a grid share one lattice, which gives the result its shape."""
    if n0 is None and (conserves_a_total(model) or np.sum(model.jumps, axis=1).max() <= 0):
        raise ValueError("The total of this model cannot grow, so give n0, which sets it.")
    model = located(model, np.ones(len(variables_of(model))) if n0 is None else n0, n_max)
    grid_outline, status = outline(model, {})
    codes = status

    def solve(lattice: Lattice, *_: object) -> tuple[Distribution, Codes]:
        nonlocal codes
        method = Method(_of_point, 1, 4 * lattice.size * layout_of(lattice).width)
        known, options = {"escapes": grid_outline.escapes}, {"lattice": lattice}
        result, codes = evaluate(method, model, {}, known=known, options=options, status=status)
        return result, flag(jnp.any(codes == Status.TRUNCATED.value), Status.TRUNCATED)

    is_searched = n_max is None and has_values(model)
    joint = joint_outline(grid_outline) if is_searched else None
    result, _ = on_lattices(
        model, joint, np.ones((), bool), Room(holds_factors), solve, is_searched
    )
    if result is None:
        raise ValueError(f"{model._reasons[Status.TOO_MANY_STATES].capitalize()}.")
    if is_searched:
        codes = jnp.where(codes == Status.TRUNCATED.value, Status.TOO_MANY_STATES.value, codes)
    report(codes, model, {})
    return jax.tree.map(jnp.asarray, result)
