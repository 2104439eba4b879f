"""What particle models of quotes by maturity have in common."""

from collections.abc import Callable
from dataclasses import field
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jfilter.core.status import InputError
from jfilter.engines.particle.dynamics import Dynamics, Readings
from jfilter.engines.particle.engine import ParticleModel
from jfilter.observations.initial import refuse_initial
from jfilter.observations.signals import Signals
from jfilter.pricing.term_structure import TermStructure, as_maturities


class QuotedModel(ParticleModel):
    """A column for each of the `maturities`, each with its `noise`. Draws look ahead to them."""

    maturities: tuple[float, ...] = field(metadata={"static": True, "converter": as_maturities})
    particles: int = eqx.field(default=256, static=True, kw_only=True)
    substeps: int = eqx.field(default=16, static=True, kw_only=True)

    observes: ClassVar[type[Signals]] = Signals

    def check_shapes(self) -> None:
        super().check_shapes()
        self.require_shapes({"noise": (np.size(self.maturities),)})
        if not np.all(self.maturities):
            raise InputError("maturities must be positive")

    def check_departure(self, observations: Signals, prior: Any) -> None:
        if prior is None:
            refuse_initial(self, observations)

    def quoting(
        self, dynamics: Dynamics, quotes: Callable[[Array], Array], vertices: Array | None = None
    ) -> Dynamics:
        readings = Readings(lambda state, _: quotes(state), self.noise, vertices=vertices)  # type: ignore[attr-defined]
        return dynamics._replace(readings=readings, guided=True)


class YieldModel(QuotedModel, TermStructure):
    def has_events(self) -> bool:
        return False

    def log_prices(self, maturities: Array) -> Any:
        """A function from a state to the logarithms of zero-coupon bonds [M]."""
        raise NotImplementedError

    def yields(self) -> Callable[[Array], Array]:
        """A function from a state to the zero yields at the columns' maturities."""
        maturities = jnp.array(self.maturities, self.noise.dtype)  # type: ignore[attr-defined]
        log_prices = self.log_prices(maturities)
        return lambda state: -log_prices(state) / maturities

    def filtered_prices(self, posterior: Any, maturities: Array) -> Array:
        prices = jnp.exp(jax.vmap(self.log_prices(maturities))(posterior.states))
        return (posterior.probabilities[:, None] * prices).sum(axis=0)


def square_root_starts(moments: Any, maturities: Any, count: int) -> list[dict[str, np.ndarray]]:
    """For one square-root factor, from the `yield_moments` of columns that follow its level."""
    mean, spread, volatility = moments
    level = np.maximum(mean[:, np.argmax(maturities)], 1e-4)
    sigma = volatility.mean(axis=1) / np.sqrt(np.maximum(mean.mean(axis=1), 1e-4))
    return [
        {"kappa": 0 * level + kappa, "theta": level, "sigma": sigma, "noise": spread / 2}
        for kappa in 0.05 * 10 ** ((0.4 + 0.618 * np.arange(count)) % 1)
    ]
