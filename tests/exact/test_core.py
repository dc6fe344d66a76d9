"""The contracts of the core, on random rates, against dense matrices."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy import linalg, stats

import alleejax as aj
from alleejax._numerics.checkpoints import gradient_of_loop
from alleejax._numerics.scaled import Scaled
from alleejax.exact.chain._generator import Band, Generator
from alleejax.exact.chain._legs import Legs
from alleejax.exact.chain._level import Level
from alleejax.exact.chain._nodes import Grid
from alleejax.exact.chain._tables import generators
from alleejax.exact.linear._streamed import descend
from alleejax.exact.planning._refinement import Limits, Refined, Resolution, Verdict, refine
from alleejax.exact.time._dense import Columns, Propagator, propagator_over, repeated
from alleejax.exact.time._gap import Extent, for_ever, over_gap
from alleejax.exact.time._stages import over_stages
from alleejax.models._wrappers import Wrapper
from tests import dense

# Sizes, environments, the longest rise and fall in states, and kinds of catastrophe. The last has
# three blocks of sizes.
SHAPES = [(12, 1, 1, 1, 0), (12, 1, 2, 3, 0), (40, 1, 1, 1, 1), (75, 4, 4, 8, 2)]


def random_chain(sizes, environments, rises, falls, kinds):
    rng, states = np.random.default_rng(sizes), np.arange(sizes * environments)[:, None]
    down, into = (
        rng.uniform(0.1, 1, (len(states), k)) * (np.arange(k) < states) for k in (falls, rises)
    )
    catastrophes = rng.uniform(0.2, 0.9, (environments, kinds, 2))
    generator = Generator(Band(down, into), catastrophes, np.array(0.01))
    extent = Extent(*np.int32([2 * environments - 1, len(states) - rises, 24]))
    return jax.tree.map(jnp.asarray, (generator, rng.uniform(size=(2, len(states))), extent))


def matrix(generator, extent):
    (down, into), each = generator.rates, generator.environments
    states, q = np.arange(len(down)), 0
    for k, column in enumerate(down.T):
        q += jnp.diag(column[k + 1 :], -k - 1)
    for k, column in enumerate(into.T):
        q += jnp.diag(column[k + 1 :], k + 1)
    n = np.arange(len(down) // each)
    for e, kind in np.ndindex(generator.catastrophes.shape[:2]):
        frequency, survival = generator.catastrophes[e, kind]
        chances = stats.binom.pmf(np.minimum(n[None], n[:, None]), n[:, None], survival)
        q += jnp.kron(frequency * jnp.tril(chances, -1), np.diag(1.0 * (np.arange(each) == e)))
    q = jnp.where(((states > extent.floor) & (states < extent.ceiling))[:, None], q, 0)
    return q - jnp.diag(q.sum(axis=1) + generator.killing)


def assert_same_derivatives(ours, theirs, generator, start):
    """Of rates that would lead under the state 0, nothing is promised."""
    got, expected = (
        jax.jit(jax.value_and_grad(f, (0, 1)))(generator, start) for f in (ours, theirs)
    )
    np.testing.assert_allclose(got[0], expected[0], rtol=1e-10)
    for a, b, x in zip(
        *map(jax.tree.leaves, (got[1], expected[1], (generator, start))), strict=True
    ):
        np.testing.assert_allclose(a * (x > 0), b * (x > 0), rtol=1e-7, atol=1e-9 * abs(got[0]))
    direction = jax.tree.map(jnp.square, (generator, start))
    along = jax.jit(lambda f: jax.jvp(f, (generator, start), direction)[1], static_argnums=0)
    np.testing.assert_allclose(along(ours), along(theirs), rtol=1e-8)


@pytest.mark.parametrize("shape", SHAPES)
def test_a_gap_is_the_matrix_exponential(shape):
    generator, (start, reward), extent = random_chain(*shape)

    def ours(generator, start):
        return over_gap(generator, start, jnp.asarray(1.5), extent).end @ reward

    def theirs(generator, start):
        return start @ linalg.expm(1.5 * matrix(generator, extent)) @ reward

    assert_same_derivatives(ours, theirs, generator, start)


@pytest.mark.parametrize("shape", SHAPES)
def test_the_time_for_ever_is_the_inverse(shape):
    generator, (start, reward), extent = random_chain(*shape)

    def ours(generator, start):
        return (for_ever(generator, Scaled.of(start), extent)[0] * reward).sum(0).log()

    def theirs(generator, start):
        return jnp.log(start @ jnp.linalg.solve(-matrix(generator, extent), reward))

    assert_same_derivatives(ours, theirs, generator, start)


@pytest.mark.parametrize("shape", SHAPES[1:3])
def test_stages_multiply_and_their_occupancy_is_the_integral(shape):
    generator, (start, reward), extent = random_chain(*shape)
    factors, lengths = np.array([1.0, 7, 2]), jnp.array([0.5, 0, 0.25])

    def ours(generator, start):
        stages = jax.vmap(generator.times)(factors)
        ends, times, _ = over_stages(
            stages, Scaled.of(start), Legs(lengths), extent, with_occupancy=True
        )
        return (ends[-1].plain() + times.sum(0).plain()) @ reward

    def theirs(generator, start):
        q = matrix(generator, extent)
        middle, end = (start @ linalg.expm(t * q) for t in (0.5, 1.0))
        return end @ reward + ((middle - start) + (end - middle) / 2) @ jnp.linalg.solve(q, reward)

    assert_same_derivatives(ours, theirs, generator, start)


def test_a_catastrophe_may_be_sure_to_fall_past_a_block():
    generator, (start, _), extent = random_chain(400, 1, 1, 1, 1)
    generator = generator._replace(catastrophes=jnp.array([[[0.3, 1e-3]]]))
    times = for_ever(generator, Scaled.of(start), extent)[0].plain()
    np.testing.assert_allclose(times, np.linalg.solve(-matrix(generator, extent).T, start), 1e-10)


def test_a_stream_gives_the_totals_of_the_inverse():
    generator, (start, exits), extent = random_chain(*SHAPES[1])
    inside = slice(int(extent.floor) + 1, int(extent.ceiling))
    down, into = generator.rates
    generator = generator.reflecting(extent.ceiling)._replace(killing=exits)

    def level_at(n):
        i = n.astype(int)
        row = down[i], into[i], exits[i], exits[i], jnp.array(True), start[i]
        return Level(*(x[None] for x in row))

    totals = descend(level_at, 1.0 * extent.floor, extent.ceiling - 1.0).totals()
    times = np.linalg.solve(-matrix(generator, extent)[inside, inside].T, start[inside])
    lost = times @ exits[inside]
    expected = [times.sum(), lost, 0, 0, start[inside].sum() - lost]
    np.testing.assert_allclose(np.exp(np.array(totals)), expected, rtol=1e-12)


def test_a_generator_holds_every_wrapper():
    transitions, top = [[0, 0.3], [0.2, 0]], 9
    model = aj.Catastrophes(aj.Fluctuating(aj.Ricker(1.5, 0.5, 0.05), 0.02), 0.1, 0.6)
    model = aj.Stages(aj.Switching(model, {"b": [1, 0.4]}, transitions), [2], {"d": [3]})
    stages, _ = generators(model, Grid.of_every_size(top + 2), is_coarse=False)
    for stage, d in enumerate([0.5, 1.5]):
        generator = jax.tree.map(lambda x, i=stage: x[i], stages)._replace(killing=0)
        got = matrix(generator, Extent(-1, 2 * top + 2, 0))[:-2, :-2]
        each = [dense.generator(top, b, d, 0.02, 0.05) for b in (1.5, 0.6)]
        each = [q + dense.catastrophes(top, 0.1, 0.6) for q in each]
        np.testing.assert_allclose(got, dense.switching(each, transitions), atol=1e-13)


@pytest.mark.parametrize("turns", [0, 1, 3, 9, 40])
def test_checkpoints_give_the_gradient_of_a_loop(turns):
    """Three slots and three checkpoints hold nine turns, and more are reached by running again."""

    def step(a, turn, x):
        return x + a * jnp.sin(x + turn)

    def unrolled(a):
        return jax.lax.fori_loop(0, turns, lambda *x: step(a, *x), 0.3) ** 2

    given = jnp.asarray(0.2), jnp.asarray(0.3), jnp.int32(turns)
    _, gradient, _ = gradient_of_loop(step, jnp.square, *given, slots=3)
    np.testing.assert_allclose(gradient, jax.grad(unrolled)(0.2), rtol=1e-12)


def test_refinement_says_which_limit_ended_it():
    tops, steps = np.array([30.0, 90, 90, 10, 10]), np.array([4, 4, 4, 64, 4])
    bounds, failures = np.array([99, 50, 99, 99, 99]), np.int32([0, 0, 0, 0, aj.Status.BAD_RATE])

    def attempt(state):
        top, taken = state.resolution.top, state.resolution.steps
        needed = Resolution(
            np.where(top < tops, 2 * top, top), np.where(taken < steps, 2 * taken, taken)
        )
        return Verdict(state.result + 1, needed, failures)

    zeros = np.zeros(5, np.int32)
    first = Refined(zeros == 0, Resolution(zeros + 10.0, zeros + 2), zeros, zeros)
    end = refine(attempt, first, Limits(bounds, 70, lambda x: x.steps <= 16))
    names = ["OK", "TRUNCATED", "TOO_MANY_STATES", "UNRESOLVED", "BAD_RATE"]
    assert [aj.Status(x).name for x in end.status] == names
    assert end.resolution.top.tolist() == [40, 50, 70, 10, 10]
    assert end.result.tolist() == [3, 4, 4, 4, 1]


@pytest.mark.parametrize("shape", SHAPES[1:3])
def test_the_dense_propagator_is_the_matrix_exponential(shape):
    generator, (start, reward), extent = random_chain(*shape)
    states = len(start)

    def ours(generator, start):
        columns = Columns.of(extent, states)
        once = propagator_over(generator, 0.5, columns, jnp.zeros((states, 0)))
        rows = repeated(
            Propagator.of(jnp.pad(start, (0, 1))[None]), once, jnp.asarray(5.0), columns
        )
        return rows.chances(columns).plain()[0, :states] @ (reward * columns.moves[:states])

    def theirs(generator, start):
        moves = Columns.of(extent, states).moves[:states]
        return start @ linalg.expm(2.5 * matrix(generator, extent)) @ (reward * moves)

    assert_same_derivatives(ours, theirs, generator, start)


@pytest.mark.slow
def test_a_wrapper_that_changes_the_drift_acts_on_grouped_sizes():
    class Poached(Wrapper):
        rate: jax.Array

        @property
        def jumps(self):
            return (*self.model.jumps, -1)

        def rates(self, n):
            return [*self.model.rates(n), self.rate * n]

    counts = aj.Counts([0, 1, 2], [50_000, 41_000, 39_000])
    found, same = (
        aj.log_likelihood(aj.Fluctuating(x, 0.01), counts, tolerance=1e-3)
        for x in (Poached(aj.Linear(0.3, 0.2), 0.25), aj.Linear(0.3, 0.45))
    )
    assert abs(found - same) < 2e-3
