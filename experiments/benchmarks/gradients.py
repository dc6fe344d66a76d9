"""What a gradient costs, over the value."""

from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from harness import row, start, timed

import alleejax as aj


class Learned(aj.Model):
    net: eqx.nn.MLP = aj.field(shared=True)
    jumps = (1, -1)

    def rates(self, n: jax.Array) -> tuple[jax.Array, jax.Array]:
        return n * jax.nn.softplus(1 + self.net(jnp.tanh(n / 10))), n * (0.5 + n / 40)


def ratio(function: Callable[[aj.Model], jax.Array], model: aj.Model) -> str:
    value = timed(lambda: function(model))
    both = timed(lambda: eqx.filter_value_and_grad(function)(model))
    return f"{both.cpu / value.cpu:.1f} times the value's {value.cpu * 1e3:.0f} ms"


def main() -> None:
    start("Gradients")
    for size in (30, 2000, 20_000):
        row(
            f"a risk at K = {size:,}, in four parameters",
            ratio(
                lambda m, size=size: aj.ExtinctionTime(m, 5 * size // 6).log_cdf(100.0),
                aj.MateLimited(1, size, 1.5, size / 6),
            ),
        )
    counts = aj.Counts(np.arange(13), [12, 15, 21, 19, 27, 30, 26, 33, 29, 35, 31, 28, 34])
    founded = aj.Establishments(np.arange(16) // 2 + 1, np.arange(16) % 2, goal=30)
    functions = {
        "`log_mte`": lambda m: aj.log_mte(m, 20),
        "the likelihood of 13 counts": lambda m: aj.log_likelihood(m, counts),
        "the likelihood of 16 establishments": lambda m: aj.log_likelihood(m, founded),
    }
    for width in (64, 315):
        net = eqx.nn.MLP("scalar", "scalar", width, 2, jnp.tanh, key=jax.random.key(0))
        weights = sum(x.size for x in jax.tree.leaves(eqx.filter(net, eqx.is_array)))
        for name, function in functions.items():
            row(f"{name}, in {weights:,} weights", ratio(function, Learned(net)))


if __name__ == "__main__":
    main()
