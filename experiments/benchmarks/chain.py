"""The chain likelihood against dynamax with `expm` for each gap. Needs the `bench` extra."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import jfilter as jf
from experiments.benchmarks import harness

SERIES, EVENTS, BLOCK = 4096, 256, 16
MODEL = jf.MarkovPoisson(
    [[-0.3, 0.2, 0.1], [0.3, -0.5, 0.2], [0.2, 0.6, -0.8]], [1.0, 4.0, 12.0], [0.5, 0.3, 0.2]
)


def dynamax_value_and_gradient(model: Any, events: jf.Events) -> Any:
    """Small blocks of series keep its working set in the cache."""
    from dynamax.hidden_markov_model import hmm_filter  # starts JAX, so it must follow the set-up

    def series(model: Any, one: jf.Events) -> jax.Array:
        rates = jnp.broadcast_to(one.exposure, (one.steps, 1)) * model.intensities
        moves = model.generator - jnp.diag(model.generator.sum(axis=1))
        killed = (moves - jax.vmap(jnp.diag)(rates)) * one.gaps[:, None, None]
        matrices = jax.vmap(lambda x: jax.scipy.linalg.expm(x, max_squarings=8))(killed)
        logs = jnp.where(one.marks[:, None] >= 0, jnp.log(rates), 0)
        return hmm_filter(
            model.initial @ matrices[0], jnp.roll(matrices, -1, 0), logs
        ).marginal_loglik

    both = lambda one: jax.value_and_grad(series)(model, one)  # noqa: E731
    return jax.tree.map(lambda x: x.sum(axis=0), jax.lax.map(both, events, batch_size=BLOCK))


def main() -> None:
    harness.set_up()
    print(harness.describe("dynamax"))
    times = harness.first_events(MODEL, SERIES, EVENTS, end=110.0)
    for title, exposure, scale in (("constant", 1.0, 1), ("changing", jf.Pool(2 * EVENTS), 384)):
        print(f"\n{title} exposure")
        events = jf.Events.from_times(times[:, :-1], end=times[:, -1], exposure=exposure)
        model = jf.MarkovPoisson(MODEL.generator, MODEL.intensities / scale, MODEL.initial)
        runs = {
            "dynamax, value and gradient": harness.on_all_devices(
                dynamax_value_and_gradient, model, events
            ),
            "value": harness.on_all_devices(jf.log_likelihood, model, events),
            "value and gradient": harness.on_all_devices(harness.value_and_gradient, model, events),
            "the same on one core": harness.on_one_device(
                harness.value_and_gradient, model, events
            ),
        }
        best, results = harness.race(runs, rounds=2, events=SERIES * EVENTS)
        (value, slopes), (expected, wanted) = (
            results["value and gradient"],
            results["dynamax, value and gradient"],
        )
        np.testing.assert_allclose(value, expected, rtol=1e-11)
        for name in ("generator", "intensities"):
            np.testing.assert_allclose(getattr(slopes, name), getattr(wanted, name), 1e-8, 1e-6)
        peer, ours, alone = (best[name] for name in runs if name != "value")
        print(
            f"dynamax / jfilter = {peer / ours:.1f} ({peer / alone:.1f} with jfilter on one core), "
            f"value and gradient / value = {ours / best['value']:.2f}"
        )


if __name__ == "__main__":
    main()
