"""What the quantities of a structured model share: from a grid to one point on its lattice."""

from collections.abc import Callable, Mapping
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from ..._batching.stages import array_module, choose, on_host
from ..._numerics.arrays import Either, float_type, frozen, may_hold
from ...models._adjoint import evaluate_with_adjoint
from ...models._base import Model, broadcast_shape, parameters
from ...models._grid import Codes, Mask, Method, Rows
from ...models._located import location
from ...models._regimes import Number, seasons_of
from ...models._status import Status, first_failure, flag
from ...models._structured import as_entries, from_entries
from ...models._wrappers import structure
from ..chain._lattice import Lattice, Tops
from ..chain._lattice_rates import Reach, Region, first_distribution
from ..linear._blocks import layout_of
from ..planning._lattice_search import Timing
from ..planning._lattices import Counts, Outline, Room, holds_factors, on_lattices
from ..planning._search import has_values
from ..time._lattice_horizon import last_change
from ..time._lattice_steps import terms_for

# States × terms of one uniformisation, which take a quarter of an hour; and its terms,
# whose rounding adds up.
MOST_WORK, MOST_TERMS = 2.0**39, 2.0**24

# The status of a point that is left to Padé steps.
_NEEDS_BLOCKS = np.int32(-1)
# Four complex poles hold as much as eight real eliminations, but no gradient's three copies of all.
_PADE_COPIES = 4


class Point(NamedTuple):
    """One point of a grid, on its lattice.

    Attributes:
        start, usual, escapes: as in `Outline`.
    """

    lattice: Lattice
    region: Region
    tops: Tops
    reach: Reach
    start: Tops
    usual: Tops
    escapes: Mask

    @staticmethod
    def of(
        model: Model,
        lattice: Lattice,
        named: Mapping[str, Array],
        active: Mask,
        until: Number | float = np.inf,
    ) -> "Point":
        tops, start, usual = (from_entries(name, named) for name in ("tops", "start", "usual"))
        region = Region.of(model, lattice, named.get("target", -1.0), named.get("goal", np.inf))
        is_start = (frozen(first_distribution(model, lattice)) > 0) & active
        reach = Reach.of(model, lattice, region, tops, is_start, until)
        reach = reach._replace(is_open=reach.is_open & location(model).is_checked)
        return Point(lattice, region, tops, reach, start, usual, named["escapes"])

    def first(self, model: Model) -> Float[Array, " states"]:
        is_inside = self.region.under(self.lattice, self.tops, False).is_inside
        return jnp.where(is_inside, first_distribution(model, self.lattice), 0)

    def timing(self, model: Model, t: Number, by_blocks: bool) -> tuple[Timing, Codes]:
        """For a walk up to the time t; and the status, if Padé steps would be faster."""
        model, t, own, fastest = frozen(model), frozen(t), structure(model), self.reach.fastest
        origin, seasons = last_change(model, t), seasons_of(model)

        def terms(span: Number) -> Number:
            time = jnp.minimum(origin + span, t)
            gaps = own.stages + (0 if seasons is None else own.seasons * time / seasons.period)
            return gaps * terms_for(self.lattice, fastest * time / gaps)

        def is_affordable(span: Number) -> Mask:
            if by_blocks:
                return ~jnp.isnan(span)
            return terms(span) <= min(MOST_WORK / self.lattice.size, MOST_TERMS)

        # A population crosses the lattice some tens of times before it has forgotten its start.
        short = 64 * (1 + self.tops[-1]) / jnp.where(fastest > 0, fastest, 1)
        whole = jnp.full_like(t, np.inf)
        if by_blocks:
            return Timing(whole, short, is_affordable, True), flag(False, 0)
        if not takes_pade_steps(model, self.lattice):
            is_far = ~(terms(whole) <= 16 * terms(short)) | ~is_affordable(whole)
            span = jnp.where(is_far, short, whole)
            return Timing(span, short, is_affordable, False), flag(False, 0)
        # Measured: a gap of Padé steps and their checks costs as much as this many terms.
        dearer = own.stages * (2**16 + 6 * layout_of(self.lattice).width ** 2)
        status = flag(terms(whole) > dearer, _NEEDS_BLOCKS)
        return Timing(whole, short, is_affordable, False), status

    def refusal(self, active: Mask, *others: Codes) -> Codes:
        is_outside = jnp.any(self.start > self.tops)
        return flag(active, first_failure(flag(is_outside, Status.TRUNCATED), *others))


def takes_pade_steps(model: Model, lattice: Lattice) -> bool:
    """Under seasons, each would need its factors again in every period."""
    return structure(model).seasons == 1 and holds_factors(lattice, _PADE_COPIES)


def over_grid_of_lattices(
    kernel: Callable[..., tuple[PyTree, Codes]],
    model: Model,
    arguments: Mapping[str, Either],
    known: Mapping[str, Either],
    outlined: tuple[Outline, Codes],
    room: Room,
    is_timed: bool,
) -> tuple[tuple[Rows, Rows], Codes]:
    """The two results of a kernel as for `evaluate_with_adjoint`, at each point that is `wanted`.

    It also takes the `lattice`, what a `Point` is made of, and whether to step `by_blocks`.
    """
    grid_outline, status = on_host(outlined[0]), on_host(outlined[1])
    shape = broadcast_shape({**parameters(model), **arguments, **known})

    def entries(name: str, counts: Counts) -> dict[str, Array]:
        return as_entries(name, [counts[..., i] for i in range(counts.shape[-1])])

    given = {
        **known,
        **entries("start", grid_outline.start),
        **entries("usual", grid_outline.usual),
    }
    given["escapes"] = grid_outline.escapes

    def solve(lattice: Lattice, tops: Counts, wanted: Either) -> tuple[PyTree, Codes]:
        def run(wanted: Either, by_blocks: bool) -> tuple[PyTree, Codes]:
            per_state = 64 * len(lattice.moves)
            if by_blocks or not is_timed:
                per_state += (12 if by_blocks else 2) * layout_of(lattice).width
            results, codes = evaluate_with_adjoint(
                Method(kernel, 1, lattice.size * per_state),
                model,
                arguments,
                known=given | entries("tops", tops) | {"wanted": wanted},
                options={"lattice": lattice, "by_blocks": by_blocks},
                status=status,
            )
            return on_host((results[:2], codes))

        first = run(wanted, by_blocks=False)
        may_use_blocks = is_timed and takes_pade_steps(model, lattice)
        if may_use_blocks and may_hold(left := first[1] == _NEEDS_BLOCKS):
            return choose(left, run(left, by_blocks=True), first)
        return first

    xp = array_module(known["wanted"], status)
    wanted = xp.broadcast_to(known["wanted"] & (status == 0), shape)
    results, codes = on_lattices(
        model, grid_outline, wanted, room, solve, has_values(model, arguments, known)
    )
    xp, zeros = array_module(codes, status, wanted), np.zeros(shape, float_type())
    codes = xp.where(wanted, codes, status).astype(np.int32)
    results = choose(wanted, results or (zeros, zeros), (zeros, zeros))
    return choose(codes == 0, results, jax.tree.map(lambda x: x + np.nan, (zeros, zeros))), codes
