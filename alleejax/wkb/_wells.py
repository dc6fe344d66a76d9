"""The way out for several variables: from stable state to stable state, over saddles.

A *well* is a stable state of the mean field. A *gate* is a saddle between two wells, or between a
well and extinction; or is an extinct state that the mean field leaves. The population passes a gate
at a rate of e^−action, and the mean time follows from those rates (Freidlin and Wentzell).
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from .._numerics.arrays import epsilon, frozen, select
from .._numerics.ode import rough_flow
from ..models._base import Model
from ..models._chain import flows, net_flow
from ..models._structured import size_at
from ..models._wrappers import structured
from ._geometric import SIDES, Number, Polygon, Vector, likeliest, momenta

# The gates of this many variables, as in as many patches with an Allee effect, and some to spare.
MOST_GATES = {1: 4, 2: 6, 3: 16}
# Newton's method looks for fixed points from these shares of the stable state's largest count.
_SEEDS = 0, 0.01, 0.03, 0.1, 0.2, 0.35, 0.55, 0.8, 1.05, 1.6
# States within this share of it are one.
_SAME = 1e-4


def _newton(model: Model, n: Vector) -> Vector:
    drift = functools.partial(net_flow, model)
    return jnp.maximum(n - jnp.linalg.solve(jax.jacfwd(drift)(n), drift(n)), 0)


def _polished(model: Model, n: Vector, steps: int) -> Vector:
    return lax.fori_loop(0, steps, lambda _, n: _newton(model, n), n)


def _is_fixed(model: Model, n: Vector, scale: Number) -> Bool[Array, ""]:
    gains, losses = flows(model, n, "leading_rates")
    allowed = epsilon() ** 0.6 * (
        gains + losses + abs(jax.jacfwd(net_flow, 1)(model, n)).max() * _SAME * scale
    )
    return jnp.all((abs(gains - losses) <= allowed) & (gains >= 0) & (losses >= 0))


def _is_dead(model: Model, n: Vector, scale: Number) -> Bool[Array, ""]:
    return size_at(structured(model), n) < _SAME**1.5 * scale


def _settled(model: Model, n: Vector, scale: Number) -> Vector:
    """Where the mean field goes from n."""
    unit = 1e-5 * scale  # `rough_flow` is for counts
    pace = abs(jax.jacfwd(net_flow, 1)(model, n)).max()
    scaled = rough_flow(lambda x: net_flow(model, unit * x) / unit, n / unit, 1e9 / pace, jnp.sum)
    end = unit * scaled[0]
    polished = _polished(model, end, 8)
    is_near = abs(polished - end).max() < 0.05 * (scale + end.max())
    return jnp.where(
        is_near & _is_fixed(model, polished, scale),
        polished,
        jnp.where(_is_dead(model, end, scale), end, np.nan),
    )


def _unstable_direction(jacobian: Float[Array, "variables variables"]) -> Vector:
    """From a high power of the Cayley transform, in which only what is unstable grows."""
    short = jacobian / (4 * abs(jacobian).sum())
    identity = jnp.eye(len(jacobian), dtype=jacobian.dtype)

    def squared(_: int, x: Array) -> Array:
        return (square := jnp.matmul(x, x, precision="highest")) / abs(square).max()

    power = lax.fori_loop(0, 40, squared, jnp.linalg.solve(identity - short, identity + short))
    return power[:, jnp.argmax(abs(power).max(axis=0))]


class _Gates(NamedTuple):
    """`sides` are where the mean field goes from each, either way. Spare ones are NaN."""

    states: Float[Array, "gates variables"]
    sides: Float[Array, "gates 2 variables"]
    are_all: Bool[Array, ""]


def _gates(model: Model, stable: Vector) -> _Gates:
    count, scale = len(stable), stable.max()
    mesh = np.meshgrid(*[_SEEDS] * count)
    seeds = np.stack(mesh, axis=-1).reshape(-1, count).astype(stable.dtype)
    candidates = jax.vmap(lambda n: _polished(model, n, 40))(scale * seeds)
    jacobians = jax.vmap(lambda n: jax.jacfwd(net_flow, 1)(model, n))(candidates)
    is_dead = jax.vmap(lambda n: _is_dead(model, n, scale))(candidates)
    is_gate = jax.vmap(lambda n: _is_fixed(model, n, scale))(candidates)
    is_gate &= is_dead | (jnp.linalg.det(-jacobians) < 0)
    is_same = abs(candidates[:, None] - candidates[None]).max(axis=2) < _SAME * scale
    is_gate &= ~jnp.any(jnp.tril(is_same & is_gate[None], -1), axis=1)
    [places] = jnp.nonzero(is_gate, size=MOST_GATES[count])
    is_real = np.arange(len(places)) < is_gate.sum()

    def sides(place: Int[Array, ""]) -> Float[Array, "2 variables"]:
        gate = candidates[place]
        direction = jnp.where(is_dead[place], 1, _unstable_direction(jacobians[place]))
        step = 10 * _SAME * scale * direction
        ends = lax.map(
            lambda n: _settled(model, jnp.maximum(n, 0), scale),
            jnp.stack([gate + step, gate - step]),
        )
        return ends.at[1].set(jnp.where(is_dead[place], gate, ends[1]))

    blank = jnp.full((2, count), np.nan, stable.dtype)
    both = lax.map(lambda x: lax.cond(x[0], sides, lambda _: blank, x[1]), (is_real, places))
    return _Gates(
        jnp.where(is_real[:, None], candidates[places], np.nan), both, is_gate.sum() <= len(places)
    )


def _exit_exponent(costs: Float[Array, "nodes nodes"]) -> Number:
    """The exponent of the mean time from the first node to the last, where a rate is e^−cost.

    It is elimination with summed pivots, in which a sum is its largest term.
    """
    index = jnp.arange(len(costs))

    def remove(state: tuple[Array, Array], k: Array) -> tuple[tuple[Array, Array], None]:
        costs, times = state
        leaving, arriving = (jnp.where(index == k, np.inf, x) for x in (costs[k], costs[:, k]))
        is_closed = leaving.min() == np.inf
        pivot = jnp.where(is_closed, 0, leaving.min())
        costs = jnp.minimum(costs, arriving[:, None] + leaving[None] - pivot)
        times = jnp.maximum(
            times, jnp.where(is_closed & (arriving < np.inf), np.inf, times[k] + pivot - arriving)
        )
        return (jnp.where((index == k)[None] | (index == k)[:, None], np.inf, costs), times), None

    (costs, times), _ = lax.scan(remove, (costs, jnp.zeros_like(costs[0])), index[1:-1])
    return times[0] + costs[0, -1]


class Escape(NamedTuple):
    """The action, and a graph whose edges each lead from a well through a gate to the other side.

    Attributes:
        source, sink: an edge's nodes, of which the start is the first and extinction the last.
        roots, costs: as from `likeliest`, up to the gate.
        ends: the state on the other side.
    """

    action: Number
    source: Int[Array, " edges"]
    sink: Int[Array, " edges"]
    roots: Float[Array, "edges points variables"]
    costs: Float[Array, " edges"]
    ends: Float[Array, "edges variables"]


def escape(model: Model, n0: Vector, ok: Bool[Array, ""]) -> Escape:
    """The action is NaN without a stable state, or without a way from it to extinction."""
    fixed = frozen(model)
    stable = _settled(fixed, jnp.where(ok, n0, 0), jnp.maximum(n0.max(), epsilon()))
    is_alive = ok & (stable.max() > 0) & ~_is_dead(fixed, stable, n0.max())
    gates, scale = _gates(fixed, jnp.where(is_alive, stable, np.nan)), stable.max()
    wells = gates.sides.reshape(-1, len(n0))
    nodes = jnp.concatenate([stable[None], wells])
    is_dead = jax.vmap(lambda n: _is_dead(fixed, n, scale))(wells)
    first_alike = jnp.argmax(abs(wells[:, None] - nodes[None]).max(axis=2) < _SAME * scale, axis=1)
    source, other = jnp.where(is_dead, len(nodes), first_alike), np.arange(len(wells)) ^ 1
    is_known = jnp.isfinite(wells).all(axis=1)
    is_edge = is_known & is_known[other] & ~is_dead & (source != source[other])
    # A gate at which a variable is lost for good is a well too, and leads on only to extinction.
    summits, is_final = jnp.repeat(gates.states, 2, axis=0), is_dead[other]
    is_trap = is_edge & (abs(wells - summits).max(axis=1) < _SAME * scale)
    is_out = jax.vmap(lambda n: _is_dead(fixed, n, scale))(summits)
    lowest = summits[jnp.argmin(jnp.where(is_out, summits.sum(axis=1), np.inf))]
    summits, ends = (jnp.where(is_trap[:, None], lowest[None], x) for x in (summits, wells[other]))
    sink, is_final = jnp.where(is_trap, len(nodes), source[other]), is_final | is_trap
    # With three variables, there would be more such gates on the way, which are not sought.
    are_traps_known = ~is_trap.any() | (is_out.any() & (len(n0) < 3))

    def climb(well: Vector, gate: Vector) -> tuple[Polygon, Number]:
        # Two steps of Newton's method give a fixed point its first two derivatives.
        return likeliest(
            model, *jax.vmap(lambda n: _polished(model, n, 2))(jnp.stack([well, gate]))
        )

    none = jnp.zeros((2 * SIDES + 1, len(n0)), n0.dtype), jnp.full((), np.inf, n0.dtype)
    edges = is_edge, wells, summits
    roots, costs = lax.map(lambda x: lax.cond(x[0], climb, lambda *_: none, *x[1:]), edges)
    between = jnp.full((len(nodes) + 1,) * 2, np.inf, n0.dtype)
    is_unresolved = jnp.isnan(costs)
    costs = jnp.where(is_unresolved, np.inf, costs)
    action = _exit_exponent(between.at[source, sink].min(costs))
    # A search may fail on the way to an extinct state that lies behind a likelier one.
    share_an_exit = (source[:, None] == source[None]) & is_final[:, None] & is_final[None]
    has_failed = is_unresolved & ~jnp.any(share_an_exit & jnp.isfinite(costs)[None], axis=1)
    is_found = is_alive & gates.are_all & are_traps_known & jnp.isfinite(action) & ~has_failed.any()
    return Escape(jnp.where(is_found, action, np.nan), source, sink, roots, costs, ends)


def route(model: Model, way_out: Escape) -> tuple[Polygon, Polygon]:
    """The counts and the momenta along the likeliest chain of edges, with a leg for each variable.

    A leg climbs to its gate, and slides down with the mean field. Spare legs stay at the end.
    """
    count, last = way_out.ends.shape[1], len(way_out.costs) + 1
    costs, nodes = frozen(way_out.costs), np.arange(last + 1)[:, None]

    def least_from_each_node(by_edge: Array) -> Array:
        return jnp.min(jnp.where(way_out.source[None] == nodes, by_edge[None], np.inf), axis=1)

    # The population leaves a well by an edge with the chance e^−surprise.
    least = least_from_each_node(costs)[way_out.source]
    surprise = jnp.where(costs < np.inf, costs - least, np.inf)
    ahead = jnp.where(nodes[:, 0] == last, 0, np.inf).astype(costs.dtype)
    through = []
    for _ in range(count):
        through.append(surprise + ahead[way_out.sink])
        ahead = least_from_each_node(through[-1]).at[last].set(0)

    def leg(state: tuple[Array, Vector], through: Array) -> tuple[tuple, tuple[Polygon, Polygon]]:
        node, end = state
        edge = jnp.argmin(jnp.where(way_out.source == node, through, np.inf))
        up, gate = way_out.roots[edge], way_out.roots[edge, -1] ** 2
        p = momenta(model, up)
        is_out = _is_dead(frozen(model), frozen(gate), frozen(up[0] ** 2).max())
        down = lax.cond(
            is_out | (node == last),
            lambda: up[-1:] + 0 * up,
            lambda: likeliest(frozen(model), *frozen((gate, way_out.ends[edge])))[0],
        )
        at_gate = jnp.where(is_out, 1.5 * p[-1:] - 0.5 * p[-2:-1], 0)
        sizes = jnp.concatenate([up[:1], (up[1:] + up[:-1]) / 2, up[-1:], down[2::2]]) ** 2
        momentum = jnp.concatenate([0 * at_gate, p, at_gate + 0 * down[::2]])
        stay = (
            jnp.broadcast_to(end[:count], sizes.shape),
            jnp.broadcast_to(end[count:], sizes.shape),
        )
        sizes, momentum = select(node == last, stay, (sizes, momentum))
        following = jnp.where(node == last, last, way_out.sink[edge])
        return (following, jnp.append(sizes[-1], momentum[-1])), (sizes, momentum)

    first = jnp.zeros((), way_out.sink.dtype), jnp.zeros(2 * count, costs.dtype)
    legs = lax.scan(leg, first, jnp.stack(through[::-1]))[1]
    return jax.tree.map(
        lambda x: jnp.where(jnp.isnan(way_out.action), np.nan, x.reshape(-1, count)), legs
    )
