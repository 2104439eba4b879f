"""The chain likelihood against dynamax with `expm` for each gap. Needs the `bench` extra."""

from functools import partial
from importlib import import_module
from itertools import product
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import jfilter as jf
from experiments.benchmarks import harness
from jfilter.core.arrays import cast

EVENTS, BLOCK = 256, 16
MODEL = jf.MarkovPoisson(
    [[-0.3, 0.2, 0.1], [0.3, -0.5, 0.2], [0.2, 0.6, -0.8]], [1.0, 4.0, 12.0], [0.5, 0.3, 0.2]
)
# Intensities like those fitted to the bank failures, which fail the eigenvalue guard.
SPREAD = jf.MarkovPoisson(MODEL.generator, [4.0, 33.0, 137.0], MODEL.initial)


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
    size = harness.set_up(__doc__)
    import_module("dynamax")  # it changes JAX's settings, which would make everything compile again
    series, peer, rows = size(4096, 64), jax.jit(dynamax_value_and_gradient), []
    times = harness.first_events(MODEL, series, EVENTS, end=110.0)
    spread = harness.first_events(SPREAD, series, EVENTS, end=60.0)
    kinds = (
        ("1, 4, 12", MODEL, times, 1.0, 1, 60),
        ("the same, changing exposure", MODEL, times, jf.Pool(2 * EVENTS), 384, 15),
        ("4, 33, 137", SPREAD, spread, 1.0, 1, 10),
    )
    batches = (series, np.float64), (series, np.float32), (1, np.float64)
    for (title, truth, times, exposure, scale, target), (count, dtype) in product(kinds, batches):
        events = jf.Events.from_times(times[:count, :-1], end=times[:count, -1], exposure=exposure)
        model = jf.MarkovPoisson(truth.generator, truth.intensities / scale, truth.initial)
        given, some = cast((model, events), dtype), min(count, 8 * BLOCK)
        runs: dict[str, Any] = {
            "dynamax": partial(peer, *jax.device_put((model, events[:some]))),
            "value": harness.on_all_devices(jf.log_likelihood, *given),
            "both": harness.on_all_devices(harness.value_and_gradient, *given),
        }
        theirs, value, both = harness.race(runs).values()
        precise, full = dtype == np.float64, count > 1 and dtype == np.float64
        total = value.result.ravel()[:some].sum(dtype=float)
        np.testing.assert_allclose(total, theirs.result[0], 1e-11 if precise else 1e-5)
        if precise:
            slopes = jax.jit(harness.value_and_gradient)(model, events[:some])[1]
            for name in ("generator", "intensities"):
                wanted = getattr(theirs.result[1], name)
                np.testing.assert_allclose(getattr(slopes, name), wanted, 1e-8, 1e-6)
        slower = theirs.seconds * count / some / min(count, harness.CORES) / both.seconds
        rows.append(
            [
                title,
                f"{count:,} in {np.dtype(dtype)}",
                f"{both.seconds / count / EVENTS * 1e9:,.0f}",
                harness.ratio(both.seconds / value.seconds, 3.5 if full else None, True),
                harness.ratio(slower, target if full else None),
                f"{both.first:.0f}",
            ]
        )
    harness.section(
        f"`chain`: 3 states, {EVENTS} events a series",
        f"""Value with gradient. The peer is dynamax's `hmm_filter` with `expm` for each gap, in
        float64. It runs {8 * BLOCK} series in blocks of {BLOCK}, and is credited with perfect
        scaling to the other series and cores.""",
        ["intensities", "series", "ns an event", "/ value", "dynamax / jfilter", "compiling, s"],
        rows,
    )


if __name__ == "__main__":
    main()
