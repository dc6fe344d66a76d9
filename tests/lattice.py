"""A chain of several variables as a dense matrix, written without the library."""

import itertools

import jax
import numpy as np
from scipy.linalg import expm

import alleejax as aj


class Groups(aj.StructuredModel):
    """SIS in two groups of sizes A and B. Above those, its rates are negative."""

    beta: jax.Array
    gamma: jax.Array
    A: jax.Array = 4
    B: jax.Array = 5
    variables = ("a", "b")
    jumps = ((1, 0), (0, 1), (-1, 0), (0, -1))

    def rates(self, n):
        a, b = n
        force = self.beta * (2 * a + b / 3) / (self.A + self.B)
        return force * (self.A - a), force * (self.B - b), self.gamma * a, self.gamma * b


def groups(beta, gamma):
    def rates(a, b):
        force = beta * (2 * a + b / 3) / 9
        return {
            (1, 0): force * (4 - a),
            (0, 1): force * (5 - b),
            (-1, 0): gamma * a,
            (0, -1): gamma * b,
        }

    return Chain(rates, (4, 5))


class Chain:
    """`rates(*n)` is a dict by jump. A jump past a top is left out, and one past 0 ends there."""

    def __init__(self, rates, tops):
        self.shape = tuple(top + 1 for top in tops)
        self.states = np.array(list(itertools.product(*map(range, self.shape))))
        self.q = np.zeros((len(self.states),) * 2)
        for i, n in enumerate(self.states):
            for jump, rate in rates(*n).items():
                if np.all((end := np.maximum(n + jump, 0)) <= tops):
                    self.q[i, self.at(end)] += rate
        np.fill_diagonal(self.q, 0)
        self.q -= np.diag(self.q.sum(axis=1))
        self.is_alive = self.states.sum(axis=1) > 0

    def at(self, n):
        return np.ravel_multi_index(tuple(n), self.shape)

    def unit(self, n):
        return np.eye(len(self.q))[self.at(n)]

    def over(self, time):
        return expm(self.q * time)

    def mean_times(self, is_alive=None):
        is_alive = self.is_alive if is_alive is None else is_alive
        return summed_pivots(self.q, is_alive)


def summed_pivots(q, is_alive):
    """The mean time until a state that is not alive, by elimination in long doubles."""
    links = np.array(q[np.ix_(is_alive, is_alive)], np.longdouble)
    exits = np.array(q[np.ix_(is_alive, ~is_alive)].sum(axis=1), np.longdouble)
    rewards, pivots = np.ones_like(exits), np.ones_like(exits)
    for k in reversed(range(len(exits))):
        pivots[k] = links[k, :k].sum() + exits[k]
        rows = np.flatnonzero(links[:k, k])
        share = links[rows, k] / pivots[k]
        links[rows, :k] += np.outer(share, links[k, :k])
        exits[rows] += share * exits[k]
        rewards[rows] += share * rewards[k]
    times = np.zeros_like(exits)
    for k in range(len(exits)):
        times[k] = (rewards[k] + links[k, :k] @ times[:k]) / pivots[k]
    everywhere = np.zeros(len(q), np.longdouble)
    everywhere[is_alive] = times
    return everywhere


def difference(function, x, step=1e-5):
    return (function(x + step) - function(x - step)) / (2 * step)
