"""The master equation in high precision, by dense linear algebra in mpmath.

A chain is a function from n to {jump: rate}, written here from the manual's formulas.
"""

import math

import mpmath as mp
import numpy as np
from scipy import sparse

mp.mp.dps = 60


def cooperative(mu, lam, gamma, beta, a=1, b=1, c=1):
    def chain(n):
        rates = {}
        terms = [(b, mu, 1), (a, lam, 2), (-1, gamma, 1), (-c, beta, 3)]
        for jump, constant, order in terms:
            rates[jump] = rates.get(jump, 0) + mp.mpf(constant) * math.comb(n, order)
        return rates

    return chain


def single_step(births, deaths):
    return lambda n: {1: births(mp.mpf(n)), -1: deaths(mp.mpf(n))}


def predation(r, K, attack):
    return single_step(lambda n: r * n, lambda n: r * n**2 / K + attack * n / (1 + n / 10))


def mean_time(chain, n0, top, target=0):
    """Σ_{k ≤ n0} u(k), where u(k) = (1 + b(k) u(k + 1))/d(k). Single steps only."""
    u, total = mp.mpf(0), mp.mpf(0)
    for k in range(top, target, -1):
        rates = chain(k)
        u = (1 + rates[1] * u) / rates[-1]
        total += u if k <= n0 else 0
    return total


def log_mte(chain, n0, top, target=0):
    return float(mp.log(mean_time(chain, n0, top, target)))


def generator(chain, top):
    """On 0…top. A jump past 0 ends there, and one past the top is left out."""
    q = mp.zeros(top + 1)
    for n in range(top + 1):
        for jump, rate in chain(n).items():
            if n + jump <= top and max(n + jump, 0) != n:
                q[n, max(n + jump, 0)] += rate
                q[n, n] -= rate
    return q


def moments(chain, top, target=0):
    """The first two moments of the time to the target, for starts target + 1 … top."""
    q = -generator(chain, top)[target + 1 :, target + 1 :]
    first = mp.lu_solve(q, mp.ones(q.rows, 1))
    return first, mp.lu_solve(q, 2 * first)


def linear_transition(b, d, n0, n1, t):
    """Bailey's closed form for the linear birth and death process, b ≠ d."""
    with mp.workdps(3000):
        b, d, growth = mp.mpf(b), mp.mpf(d), mp.exp((mp.mpf(b) - d) * t)
        alpha, beta = (rate * (growth - 1) / (b * growth - d) for rate in (d, b))
        if n1 == 0:
            return alpha**n0
        return sum(
            mp.binomial(n0, j)
            * mp.binomial(n0 + n1 - j - 1, n0 - 1)
            * alpha ** (n0 - j)
            * beta ** (n1 - j)
            * (1 - alpha - beta) ** j
            for j in range(min(n0, n1) + 1)
        )


def log_series(jumps, rates, n0, t, absorbing):
    """The law of the size at t, in logs, by uniformisation, whose terms are all positive.

    `rates` has a row for each jump, over the sizes 0, 1, …. A jump past the last size is left out.
    """
    sizes = np.arange(rates.shape[1])
    ends = np.maximum(sizes + np.array(jumps)[:, None], 0)
    rates = np.where((ends < len(sizes)) & ((sizes > 0) | (not absorbing)), rates, 0)
    most = 1.01 * rates.sum(axis=0).max()
    step = sparse.coo_array(
        (rates.ravel(), (np.minimum(ends, sizes[-1]).ravel(), np.tile(sizes, len(jumps)))),
        (len(sizes),) * 2,
    )
    step = (step + sparse.diags_array(most - rates.sum(axis=0))).tocsr().astype(np.longdouble)
    events = np.longdouble(most * t)
    term = (sizes == n0) * np.exp(-events)
    total = term.copy()
    for k in range(1, int(events + 15 * np.sqrt(events)) + 3 * len(sizes)):
        term = step @ term * (np.longdouble(t) / k)
        total += term
    with np.errstate(divide="ignore"):
        return np.log(total).astype(float)
