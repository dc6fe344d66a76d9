"""Cape mountain zebras in nine reserves: a hierarchical model with both kinds of noise, by NUTS.

ALLEEJAX_DATA=folder python experiments/case_studies/zebra.py
"""

import os
import sys
import time
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from numpyro.diagnostics import split_gelman_rubin
from numpyro.infer import MCMC, NUTS, init_to_median

import alleejax as aj

# Counts tell the growth rate, and hardly the turnover. So a lifespan of ten years is assumed.
DEATHS = 0.1


def main(folder: Path) -> None:
    jax.config.update("jax_enable_x64", True)
    counts = aj.Counts.read(folder / "mountain_zebra.csv")
    reserve, reserves = np.asarray(counts.series, int), len(counts.names)

    def zebras(births: jax.Array, variance: jax.Array) -> aj.Model:
        """Counts are Poisson. A lognormal density would grow without limit at whole counts, as its
        error went to 0, and the sampler would follow it there."""
        growth = aj.Linear(births[reserve], DEATHS)
        return aj.Observed(aj.Fluctuating(growth, variance), effort=1)

    def hierarchy() -> None:
        centre = numpyro.sample("centre", dist.Normal(jnp.log(0.17), 0.3))
        spread = numpyro.sample("spread", dist.LogNormal(jnp.log(0.2), 0.5))
        offsets = numpyro.sample("offsets", dist.Normal(0, 1).expand([reserves]))
        births = numpyro.deterministic("births", jnp.exp(centre + spread * offsets))
        variance = numpyro.sample("variance", dist.LogNormal(jnp.log(0.01), 1))
        model = zebras(births, variance)
        numpyro.factor("counts", aj.log_likelihood(model, counts, plan=plan))

    began = time.perf_counter()
    extremes = [zebras(jnp.full(reserves, 0.17), variance) for variance in (0.008, 0.03)]
    print(plan := aj.plan(extremes, counts, tolerance=0.2), flush=True)
    kernel = NUTS(hierarchy, init_strategy=init_to_median, max_tree_depth=4)
    chains = {"num_chains": 2, "chain_method": "sequential", "progress_bar": False}
    mcmc = MCMC(kernel, num_warmup=100, num_samples=150, **chains)
    mcmc.run(jax.random.key(0))
    mcmc.print_summary(exclude_deterministic=False)
    print(f"Planning, compiling and sampling took {time.perf_counter() - began:.0f} s.")

    by_chain = mcmc.get_samples(group_by_chain=True).values()
    print(f"The largest R-hat is {max(np.max(split_gelman_rubin(x)) for x in by_chain):.3f}.")
    draws = [mcmc.get_samples()[name][::6] for name in ("births", "variance")]
    errors = jax.lax.map(lambda draw: plan.error(zebras(*draw)), draws)
    print(
        f"The plan's error at the draws: median {np.median(errors):.2g}, most {errors.max():.2g}."
    )


if __name__ == "__main__":
    if "ALLEEJAX_DATA" not in os.environ:
        sys.exit(__doc__)
    main(Path(os.environ["ALLEEJAX_DATA"]))
