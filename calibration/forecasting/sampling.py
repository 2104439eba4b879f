"""`sample`: draws from the parameters' posterior, by BlackJAX's No-U-Turn sampler."""

from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax, random

from calibration.catalogue.loading import Kind
from calibration.catalogue.registry import name_of
from calibration.data.dataset import Dataset
from calibration.data.table import listed
from calibration.fitting.search import Progress
from calibration.forecasting.density import Density, log_density
from calibration.forecasting.fitted import Source, fitted
from calibration.forecasting.priors import Priors, is_normal
from calibration.keywords import words_errors
from calibration.results.sample import Sample, optional
from jfilter import InputError, Status
from jfilter.core.steps import Observations

_DOUBLINGS = 10  # of a trajectory, at most
_DENSE = 20  # coordinates up to which warm-up learns their correlations too
_BEYOND, _PROBES = 1.25, 64  # how much farther out than the outermost draws the resolution reaches
_RHAT, _BAD_RHAT, _ENOUGH, _BAD_SHARE = 1.01, 1.05, 400, 0.01
_PRIOR_LED = 0.6  # posterior over prior standard deviation


class Tuned(NamedTuple):
    """A chain after warm-up, in coordinates that the density's `scale` has whitened."""

    point: Array
    step_size: Array
    inverse_mass: Array


class Chain(NamedTuple):
    positions: Array  # [draws, F]
    log_density: Array
    diverging: Array
    energy: Array
    n_steps: Array


def _whitened(density: Density) -> Callable[[Array], Array]:
    return lambda point: density.unaudited(density.initial + density.scale @ point)


def warm_up(density: Density, key: Array, steps: int, acceptance: float) -> Tuned:
    """Start one chain at random within two standard deviations, and tune it."""
    blackjax, size = optional("blackjax"), len(density.initial)
    first, second = random.split(key)
    target, point = _whitened(density), random.uniform(first, (size,), minval=-2, maxval=2)
    adaptation = blackjax.window_adaptation(
        blackjax.nuts,
        target,
        is_mass_matrix_diagonal=size > _DENSE,
        target_acceptance_rate=acceptance,
        adaptation_info_fn=lambda *_: None,
        max_num_doublings=_DOUBLINGS,
    )
    (state, found), _ = adaptation.run(
        second, jnp.where(jnp.isfinite(target(point)), point, 0), steps
    )
    return Tuned(state.position, found["step_size"], found["inverse_mass_matrix"])


def run_chain(density: Density, key: Array, tuned: Tuned, draws: int) -> Chain:
    kernel = optional("blackjax").nuts(_whitened(density), *tuned[1:], max_num_doublings=_DOUBLINGS)

    def step(state: tuple[Array, ...], key: Array) -> tuple[tuple[Array, ...], Chain]:
        new, info = kernel.step(key, state)
        position = density.initial + density.scale @ new.position
        about = info.is_divergent, info.energy, info.num_integration_steps
        return new, Chain(position, new.logdensity, *about)

    return lax.scan(step, kernel.init(tuned.point), random.split(key, draws))[1]


@partial(jax.jit, static_argnums=2)
def _warm_up_all(density: Density, keys: Array, steps: int, acceptance: float) -> Tuned:
    return jax.vmap(lambda key: warm_up(density, key, steps, acceptance))(keys)


@partial(jax.jit, static_argnums=3)
def _run_all(density: Density, keys: Array, tuned: Tuned, draws: int) -> Chain:
    return jax.vmap(lambda *own: run_chain(density, *own, draws))(keys, tuned)


@jax.jit
def _diagnostics(values: Array) -> dict[str, Array]:
    tools = optional("blackjax").diagnostics
    with jax.numpy_rank_promotion("allow"):  # they rely on it
        found = {name: getattr(tools, name)(values) for name in ("rhat", "ess_bulk", "ess_tail")}
    return {name: x.reshape(-1) for name, x in found.items()}


@words_errors
def sample(
    fit: Source,
    data: Dataset | Observations | str | Path | None = None,
    *,
    priors: Priors = None,
    chains: int = 4,
    draws: int = 1000,
    warmup: int = 500,
    acceptance: float = 0.9,
    seed: int = 0,
    model: Kind = None,
    progress: Progress | None = None,
) -> Sample:
    """Sample the posterior of a fit's free parameters, in float64. It needs `blackjax`.

    The filter's error is checked at every draw. If it is too large, the chains are run again at a
    finer resolution, so that no part of the posterior is cut off.

    Args:
        fit: a `Fit`, or the folder of a saved one. The chains start around its estimate.
        data: the fit's data or their file; not needed for a saved fit that names its file.
        priors: as in `log_density`, which states the defaults.
        chains, draws, warmup: chains run side by side, each with `draws` that are kept after
            `warmup` steps that tune it.
        acceptance: the rate that tuning aims at. Nearer to one is slower, with fewer divergences.
        model: as in `load`.
    """
    if chains < 2 or draws < 10 or warmup < 20:
        raise InputError("give at least 2 --chains, 10 --draws and 20 steps of --warmup")
    if not 0 < acceptance < 1:
        raise InputError(f"--acceptance must be between 0 and 1, got {acceptance}")
    optional("blackjax")
    source, say = fitted(fit, model), progress or (lambda text: None)
    dataset = source.data(data)
    density = log_density(source.fit, dataset, priors=priors)
    with jax.enable_x64(True):
        first, second = random.split(random.key(seed), (2, chains))
        while True:
            say("warming up")
            tuned = _warm_up_all(density, first, warmup, acceptance)
            say("drawing")
            run = jax.device_get(_run_all(density, second, tuned, draws))
            say("checking the error")
            positions = run.positions.reshape(chains * draws, -1)
            statuses = density.statuses(positions)
            suspects = np.vstack([positions[statuses.any(axis=1)], _walls(density, positions)])
            if not len(suspects) or (finer := density.covering(suspects)) is density:
                break
            say("The draws reach past the filter's resolution; sampling again at a finer one.")
            density = finer
        layout = density.coordinates.layout
        natural = np.asarray(density.coordinates.naturals(run.positions, density.held))
        found = jax.device_get(_diagnostics(natural[..., layout.index]))
    warnings, sound = _verdict(density, run, found, statuses)
    if source.fit.penalised:
        warnings.append("The fit's own priors or penalty are not used here; give them as --priors.")
    return Sample(
        estimate=source.fit.model,
        name=source.fit.name or name_of(source.fit.model),
        status="converged" if sound else "not_converged",
        priors=density.priors,
        values=natural,
        diagnostics=found,
        statistics=dict(zip(("lp", *Chain._fields[2:]), run[1:], strict=True)),
        options={"warmup": warmup, "acceptance": acceptance, "seed": seed},
        fingerprint=dataset.fingerprint,
        warnings=warnings,
    )


def _walls(density: Density, positions: np.ndarray) -> np.ndarray:
    """Points just beyond the draws where the filter gives no number, and so no chain could go."""
    apart = positions - positions.mean(axis=0)
    distance = np.abs(apart / np.maximum(apart.std(axis=0), 1e-300)).max(axis=1)
    probes = (positions + (_BEYOND - 1) * apart)[np.argsort(distance)[-_PROBES:]]
    probes = probes[density.statuses(probes).any(axis=1)]
    return probes[[not np.isfinite(_unaudited(density, x)) for x in probes]]


_unaudited = jax.jit(Density.unaudited)


def _verdict(
    density: Density, run: Chain, found: dict[str, np.ndarray], statuses: np.ndarray
) -> tuple[list[str], bool]:
    """Warnings, and whether the draws can be used."""
    warnings, labels = list(density.warnings), np.array(list(density.priors))
    total, diverged = run.diverging.size, int(run.diverging.sum())
    if (apart := ~(found["rhat"] <= _RHAT)).any():
        warnings.append(
            f"The chains disagree, with R-hat above {_RHAT}, on {listed(labels[apart].tolist())}. "
            "Take more --draws and --warmup; if that does not help, there may be several peaks."
        )
    if (few := np.minimum(found["ess_bulk"], found["ess_tail"]) < _ENOUGH).any():
        warnings.append(
            f"The draws are worth fewer than {_ENOUGH} independent ones for "
            f"{listed(labels[few].tolist())}, so intervals are rough. Take more --draws."
        )
    if diverged:
        warnings.append(
            f"{diverged} of {total:,} trajectories diverged, so a narrow part of the posterior may "
            "be missed. Raise --acceptance, or give tighter --priors."
        )
    if (cut := int((run.n_steps >= 2**_DOUBLINGS - 1).sum())) > _BAD_SHARE * total:
        warnings.append(
            f"{cut} trajectories reached the longest length, so the chains move slowly."
        )
    if failed := int(statuses.any(axis=1).sum()):
        cause = Status(statuses.max()).message
        warnings.append(f"At {failed} draws the likelihood is not within its tolerance: {cause}.")
    led = run.positions.std(axis=(0, 1)) > _PRIOR_LED * np.asarray(density.width)
    if (led := led & is_normal(density.coordinates, density.given)).any():
        warnings.append(
            f"The data say little about {listed(np.array(density.labels)[led].tolist())}, so the "
            "default prior shapes the result. Give your own as --priors."
        )
    mixed = bool((found["rhat"] <= _BAD_RHAT).all())
    return warnings, mixed and diverged <= _BAD_SHARE * total and not failed
