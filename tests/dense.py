"""Hidden Markov chains by dense matrices in SciPy: the oracle for counts with errors."""

import numpy as np
from scipy import linalg, stats


def generator(top, b, d, variance=0.0, alpha=0.0, immigration=0.0):
    """Ricker's rates on 0…top, with environmental noise. What passes the top is lost."""
    n = np.arange(top + 1.0)
    noise = variance * n * (n - 1) / 2
    up, down = b * n * np.exp(-alpha * n) + immigration + noise, d * n + noise
    return np.diag(up[:-1], 1) + np.diag(down[1:], -1) - np.diag(up + down)


def binomial(detection):
    return lambda n: stats.binom(n, detection)


def poisson(effort):
    return lambda n: stats.poisson(effort * n)


def lognormal(error):
    return lambda n: stats.lognorm(error, scale=np.maximum(n, 1e-300))


class Rounded:
    """A lognormal estimate, rounded to a whole number of at least 1."""

    def __init__(self, error, n):
        self.law = lognormal(error)(n)

    def pmf(self, count):
        return self.law.sf(count - 0.5 if count > 1 else 0) - self.law.sf(count + 0.5)


def chances(law, count, n):
    if np.isnan(count):
        return np.ones(len(n))
    if law is None:
        return 1.0 * (n == count)
    return law(n).pmf(count) if hasattr(law(n), "pmf") else law(n).pdf(count)


class Chain:
    """One series, in the order of time. Laws are of the true size, with a row for each count."""

    def __init__(self, q, law, time, count, initial=None):
        self.q, self.n = q, np.arange(len(q))
        steps = [linalg.expm(q * gap) for gap in np.diff(time, prepend=time[0])]
        weights = [chances(law, x, self.n) for x in count]
        here = np.ones(len(q)) if initial is None else stats.poisson(initial).pmf(self.n)
        self.predicted, self.filtered, totals = [], [], []
        for step, weight in zip(steps, weights, strict=True):
            self.predicted.append(here @ step)
            totals.append(self.predicted[-1] @ weight)
            self.filtered.append(here := self.predicted[-1] * weight / totals[-1])
        is_scored = (np.array(time) > time[0]) | (initial is not None)
        self.log_likelihood = np.log(totals)[is_scored].sum()
        later, self.smoothed = np.ones(len(q)), np.array(self.filtered)
        for i in reversed(range(len(time))):
            self.smoothed[i] *= later / (self.smoothed[i] @ later)
            later = steps[i] @ (weights[i] * later) / totals[i]

    def ahead(self, t):
        return self.filtered[-1] @ linalg.expm(self.q * t)

    def risk(self, t, target):
        held = np.where(self.n[:, None] > target, self.q, 0)
        return (self.filtered[-1] @ linalg.expm(held * t))[: target + 1].sum()


def quantile(laws, q):
    return np.argmax(np.cumsum(laws, axis=-1) >= q, axis=-1)


def catastrophes(top, frequency, survival):
    n = np.arange(top + 1)
    return frequency * (stats.binom(n[:, None], survival).pmf(n[None]) - np.eye(top + 1))


def switching(generators, transitions):
    """The states are in the order of size, and then of environment."""
    same, rates = np.eye(len(generators)), np.array(transitions, float)
    within = np.kron(np.eye(len(generators[0])), rates - np.diag(rates.sum(axis=1)))
    return within + sum(np.kron(q, np.diag(e)) for q, e in zip(generators, same, strict=True))


def pulse(top, add=0, survival=1.0, spared=-1):
    """The sizes up to `spared` stay as they are. What would pass the top stops there."""
    n = np.arange(top + 1)
    thinned = stats.binom(n[:, None], survival).pmf(n[None])
    moved = thinned @ np.eye(top + 1)[np.clip(n + add, 0, top)]
    return np.where(n[:, None] > spared, moved, np.eye(top + 1))


def over(q, time, target=-1):
    """The transition matrix, with the sizes up to the target absorbing."""
    return linalg.expm(np.where(np.arange(len(q))[:, None] > target, q, 0) * time)


def mean_times(q, target=0):
    lost = target + 1
    return np.r_[np.zeros(lost), linalg.solve(-q[lost:, lost:], np.ones(len(q) - lost))]
