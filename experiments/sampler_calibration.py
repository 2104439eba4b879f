"""Simulation-based calibration of the sampler, on a CIR intensity.

Parameters are drawn from the prior, data from them, and draws from the posterior. If the density
and the sampler are right, the rank of the truth among the draws is uniform.
"""

import jax
import numpy as np
from jax import Array, random
from scipy import stats

import calibration
import jfilter as jf
from calibration.forecasting.density import Density
from calibration.forecasting.sampling import Chain, run_chain, warm_up
from experiments import common
from experiments.interval_coverage import share
from jfilter.core.arrays import replace, take

MEDIANS, SPREAD = {"kappa": 0.5, "theta": 2.0, "sigma": 1.0}, 0.5
WARMUP, KEPT, THINNING, BINS = 100, 39, 4, 10
TOGETHER = 8  # chains side by side all wait for the longest trajectory


@jax.jit
def run(density: Density, events: jf.Events, keys: Array) -> tuple[Chain, Array]:
    """One chain for each series, and the audited density at each of the draws it keeps."""

    def one(series: jf.Events, key: Array) -> tuple[Chain, Array]:
        own, (first, second) = replace(density, observations=take(series, None)), random.split(key)
        chain = run_chain(own, second, warm_up(own, first, WARMUP, 0.9), KEPT * THINNING)
        return chain, jax.lax.map(lambda x: own(x), chain.positions[::THINNING])

    return jax.vmap(one)(events, keys)


def main() -> None:
    args = common.options(__doc__)
    count = TOGETHER if args.quick else 1000
    truths = np.log(list(MEDIANS.values())) + np.random.default_rng(0).normal(0, SPREAD, (count, 3))
    model = jf.CoxCIR(*np.exp(truths.T))
    events = jf.simulate(model, random.key(0), end=10.0, paths=count).observations
    print(f"{count:,} simulated series of {events.counts.mean():.0f} events on average")
    priors = {name: f"lognormal({x}, {SPREAD})" for name, x in MEDIANS.items()}
    density = calibration.log_density(jf.CoxCIR(**MEDIANS, levels=64), events[0], priors=priors)
    keys, lengths = random.split(random.key(1), count), events.lengths()
    order, found = np.argsort(lengths), []
    for rows in order.reshape(-1, TOGETHER):
        steps = 40 if lengths[rows].max() <= 40 else events.steps  # two programs serve all
        found.append(jax.device_get(run(density, events[rows].trimmed(steps), keys[rows])))
    chain, densities = jax.tree.map(lambda *x: np.concatenate(x), *found)
    print(f"{chain.diverging.sum()} of {chain.diverging.size:,} trajectories diverged")
    print(f"{np.isnan(densities).sum()} draws were beyond the filter's resolution\n")
    draws = chain.positions[:, ::THINNING]
    # The density's own rank shows a sampler that ignores the data, which the others would not.
    ranks = dict(zip(MEDIANS, (draws < truths[order, None]).sum(axis=1).T, strict=True))
    at_truth = jf.log_likelihood(model, events) + jax.vmap(density.log_prior)(truths)
    ranks["density"] = (densities < np.asarray(at_truth)[order, None]).sum(axis=1)
    table = [["rank of", "chi-square p", "within the central 95%", "posterior sd / prior sd"]]
    shrinkage = [f"{x:.2f}" for x in draws.std(axis=1, ddof=1).mean(axis=0) / SPREAD]
    figure, axes = common.panels(1, len(ranks), sharey=True)
    for axis, (name, rank), ratio in zip(axes, ranks.items(), [*shrinkage, ""], strict=True):
        tally = np.bincount(rank * BINS // (KEPT + 1), minlength=BINS)
        inside = share((rank > 0) & (rank < KEPT))
        table.append([name, f"{stats.chisquare(tally).pvalue:.2f}", inside, ratio])
        axis.bar(np.arange(BINS), tally)
        axis.axhspan(*stats.binom.interval(0.99, count, 1 / BINS), color="grey", alpha=0.3)
        axis.set(xlabel=f"rank of {name}, in tenths")
    common.table(table)
    common.save(figure, args.out, "sampler_calibration.png")


if __name__ == "__main__":
    main()
