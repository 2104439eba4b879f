"""The Kalman likelihood and its gradient against dynamax, cuthbert and statsmodels."""

from collections.abc import Callable
from functools import partial
from importlib import import_module
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import jfilter as jf
from experiments.benchmarks import harness
from jfilter.core.arrays import cast, replace, take

MATURITIES = (0.25, 0.5, 1, 2, 3, 5, 7, 10, 20, 30)
CORRELATION = [[1, 0.2, 0.2], [0.2, 1, -0.2], [0.2, -0.2, 1]]
MODEL = jf.GaussianYields(
    MATURITIES, [0.02, 0.4, 1.2], [0.012, 0.02, 0.006], 1e-3, [5e-4] * 10, CORRELATION, [-0.1] * 3
)
BLOCK = 16


def matrices(model: Any, one: Any) -> tuple[Any, ...]:
    """One series' system. The dates are even, so the peers get a single transition."""
    system = model.broadcast(1).system(take(one, None).trimmed(1))
    system = system._replace(steps=take(system.steps, 0))
    return tuple(x[..., 0] for x in jax.tree.leaves(system))


def by_dynamax(model: Any, one: Any) -> jax.Array:
    from dynamax.linear_gaussian_ssm import inference  # starts JAX, so it must follow the set-up

    mean, initial, move, push, shock, design, intercept, variance = matrices(model, one)
    parameters = inference.make_lgssm_params(
        mean, initial, move, shock, design, variance, push, emissions_bias=intercept
    )
    return inference.lgssm_filter(parameters, one.values[:-1]).marginal_loglik


def by_cuthbert(model: Any, one: Any) -> jax.Array:
    import cuthbert
    from cuthbert.gaussian import kalman

    mean, initial, move, push, shock, design, intercept, variance = matrices(model, one)
    dynamics, noise = (move, push, jnp.linalg.cholesky(shock)), jnp.diag(jnp.sqrt(variance))
    method = kalman.build_filter(
        mean,
        jnp.linalg.cholesky(initial),
        lambda _: dynamics,
        lambda y: (design, intercept, noise, y),
    )
    states = cuthbert.filter(method, one.values[:-1], method.init_prepare())
    return states.log_normalizing_constant[-1]


def each(peer: Callable[..., Any], model: Any, data: Any) -> Any:
    both = lambda pair: jax.value_and_grad(peer)(*pair)  # noqa: E731
    return jax.lax.map(both, (model, data), batch_size=BLOCK)


def by_statsmodels(data: Any) -> tuple[Any, np.ndarray]:
    """Its complex-step score has one run for each parameter, here of the same number."""
    from statsmodels.tsa.statespace.mlemodel import MLEModel

    mean, initial, move, push, shock, design, intercept, variance = jax.device_get(
        matrices(MODEL, take(data, 0))
    )

    class Yields(MLEModel):
        def update(self, params: np.ndarray, **options: Any) -> None:
            self["obs_cov"] = np.diag(super().update(params, **options)[:10] ** 2)

    peer = Yields(data.values[0, :-1] - intercept, 3)
    peer["design"], peer["transition"], peer["selection"] = design, move, np.eye(3)
    peer["state_intercept"], peer["state_cov"] = push, shock
    peer.initialize_known(mean, initial)
    return peer, np.append(np.sqrt(variance), np.ones(13))


def main() -> None:
    size = harness.set_up(__doc__)
    series, dates = size(256, 4), np.arange(1, size(500, 20) + 1) / 52
    data = jf.simulate(MODEL, jax.random.key(0), end=dates[-1], paths=series, at=dates).observations
    speeds = np.outer(np.linspace(1, 1.2, series), MODEL.kappa)
    model = replace(MODEL.broadcast(series), kappa=speeds)
    peer, point = by_statsmodels(data)
    import_module("dynamax")  # it changes JAX's settings, which would make everything compile again
    peers = {"dynamax": by_dynamax, "cuthbert": by_cuthbert}
    peers = {name: jax.jit(partial(each, function)) for name, function in peers.items()}
    rows = []
    for count, dtype in ((series, np.float64), (series, np.float32), (1, np.float64)):
        given = cast(take((model, data), slice(count)), dtype)
        place = partial(harness.on_all_devices, model=given[0], data=given[1], own=True)
        runs = {"value": place(jf.log_likelihood), "both": place(harness.value_and_gradient)}
        if dtype == np.float64:
            for name, function in peers.items():
                runs[name] = partial(function, *jax.device_put(take(given, slice(2 * BLOCK))))
            runs["statsmodels"] = lambda: peer.score(point, approx_complex_step=True)
        found = harness.race(runs)
        ours, value = found["both"].seconds, found["value"].result.ravel()
        full = count > 1 and dtype == np.float64
        row = [f"{count} in {np.dtype(dtype)}", f"{ours / count / len(dates) * 1e9:,.0f}"]
        row.append(harness.ratio(ours / found["value"].seconds, 3.5 if full else None, True))
        if dtype == np.float64:
            exact, slopes = value, found["both"].result[1]
            # dynamax adds 1e-9 to the diagonals that it inverts.
            for name, tolerance in (("dynamax", 1e-3), ("cuthbert", 1e-10)):
                values, wanted = found[name].result
                np.testing.assert_allclose(value[: len(values)], values, rtol=tolerance)
            np.testing.assert_allclose(
                slopes.kappa[0, : len(values)], wanted.kappa[: len(slopes.kappa[0])], 1e-5
            )
            usual, peer.ssm.tolerance = peer.ssm.tolerance, 0  # its steady state is approximate
            np.testing.assert_allclose(runs["statsmodels"]()[:10], slopes.noise[0, 0], 1e-4)
            peer.ssm.tolerance = usual
            for name, taken, target in (
                *((x, len(values), 8) for x in peers),
                ("statsmodels", 1, 12),
            ):
                theirs = found[name].seconds * count / taken / min(count, harness.CORES)
                row.append(harness.ratio(theirs / ours, target if full else None))
        else:
            np.testing.assert_allclose(value, exact, rtol=1e-5)
        rows.append([*row, *[""] * (6 - len(row)), f"{found['both'].first:.0f}"])
    harness.section(
        f"`kalman`: 3 factors, 10 yields, {len(dates)} dates, each series with its own parameters",
        f"""Value with gradient; the peers' columns are their time over jfilter's. dynamax and
        cuthbert run {2 * BLOCK} series in blocks of {BLOCK}, with one transition for all dates
        where jfilter discretises each gap. statsmodels takes its score on one
        series, with its steady-state shortcut.
        Each is credited with perfect scaling to the other series and cores.""",
        ["series", "ns a date", "/ value", "dynamax", "cuthbert", "statsmodels", "compiling, s"],
        rows,
    )


if __name__ == "__main__":
    main()
