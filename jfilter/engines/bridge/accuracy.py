"""What a compound bridge's lattice and grid cost, in its filter and in its curve."""

from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp
from jax import Array, lax

from jfilter.core.arrays import replace, unit_clip
from jfilter.core.results import Evidence, FilterResult
from jfilter.engines.bridge.hidden import Past
from jfilter.engines.bridge.posterior import OccupationLaw
from jfilter.observations.signals import Signals

if TYPE_CHECKING:
    from jfilter.engines.bridge.compound import CompoundModel

# Beside an infinite density the error falls only as the root of the spacing. Halving the
# resolution then changes a result by two fifths of its error.
_SAFETY = 2.5


def of_filter(
    model: "CompoundModel",
    observations: Signals,
    result: Evidence | FilterResult,
    at: Array | None,
    prior: OccupationLaw | None,
) -> Array:
    """[B] error of the log-likelihood, and of the posterior's two probabilities.

    It is the change at half the resolution. The change from blurring the lattice is added, since
    two resolutions can agree by chance, and since a prior's lattice cannot be made again.
    """
    if isinstance(result, Evidence):
        result = model.forward(observations, None, None)
    laws, hides = result.posterior, result.posterior.lattice.shape[-1] > 1
    if prior is not None and hides:
        prior = jax.vmap(_with_blur)(model, prior)
    coarse = model.coarser().forward(observations, at, prior)
    change = abs(result.log_likelihood - coarse.log_likelihood)
    error = _SAFETY * jnp.maximum(change, _distance(laws, coarse.posterior))
    if not hides:
        return error

    def again(model: "CompoundModel", laws: OccupationLaw) -> OccupationLaw:
        multipliers = model.multipliers()

        def one(law: OccupationLaw) -> OccupationLaw:
            return model.law_of(multipliers, model.past_of(law).blurred(1), law.time, law.position)

        return one(laws) if at is None else jax.vmap(one)(laws)

    return error + _distance(laws, jax.vmap(again)(model, laws))


def _with_blur(model: "CompoundModel", law: OccupationLaw) -> OccupationLaw:
    return replace(law, lattice=model.past_of(law).blurred(1).masses)


def _distance(laws: OccupationLaw, others: OccupationLaw) -> Array:
    names = "log_weight", "default_probability", "survival"
    changes = jnp.stack([abs(getattr(laws, x) - getattr(others, x)) for x in names], axis=-1)
    return changes.reshape(len(changes), -1).max(axis=1)


def of_curve(model: "CompoundModel", law: OccupationLaw, horizons: Array) -> Array:
    """[H] error of the survival curve.

    The curve is conditional on no default so far. If that is unlikely, it magnifies the lattice's
    error, so the lattice is blurred here too.
    """
    past, eps = model.past_of(law), jnp.finfo(horizons.dtype).eps
    curve, now = model.curve(law, past, horizons)
    hides = len(past.masses) > 1
    error = 1e3 * eps + 0 * curve
    if model.is_exact(hides):
        return error
    error += _SAFETY * abs(curve - model.coarser().curve(law, past, horizons)[0])
    if hides:
        error += _SAFETY * abs(curve - model.curve(law, past.blurred(2), horizons)[0])
        # Far in its tail the lattice oscillates or is rounding, and the condition has no meaning.
        masses = jnp.where(past.amounts < model.threshold, past.masses, 0)
        atom = jnp.where(past.elapsed < model.threshold, past.throughout, 0)
        noise = _negligible(past) + jnp.where(masses < 0, -masses, 0).max()
        error += jnp.where(abs(masses).sum() + atom < 0.01, noise / abs(masses.sum() + atom), 0)
    error = jnp.where((now > 0) & model.resolves_threshold(hides), jnp.minimum(error, 1), 1)
    return jnp.where(has_defaulted(past, model.threshold), 0, error) + 0 * curve


def _negligible(past: Past) -> float:
    return float(jnp.finfo(past.masses.dtype).eps) ** 0.75


def has_defaulted(past: Past, threshold: Array) -> Array:
    """Whether nothing but rounding is left below the threshold."""
    if len(past.masses) == 1:
        return past.lowest >= threshold
    left = jnp.where(past.amounts < threshold + past.spacing, abs(past.masses), 0).sum()
    return left + jnp.where(past.elapsed < threshold, past.throughout, 0) < _negligible(past)


def falling(survival: Array, horizons: Array) -> Array:
    """Within [0, 1] and never rising, as its errors might make it where it is flat.

    The slopes are left as they are, since they are the hazards.
    """
    order, values = jnp.argsort(lax.stop_gradient(horizons)), lax.stop_gradient(survival)
    mended = jnp.zeros_like(values).at[order].set(lax.cummin(unit_clip(values)[order]))
    return mended + (survival - values)
