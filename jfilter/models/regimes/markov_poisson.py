"""Counting processes whose intensities follow a hidden Markov chain (Norberg, slides 19-24)."""

from collections.abc import Mapping
from typing import Any, ClassVar, Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array

from jfilter.core.constraints import Generator, NonNegative, Real, Simplex
from jfilter.engines.chain.description import Chain
from jfilter.models.regimes.regime_events import RegimeEvents
from jfilter.observations.events import Events


class MarkovPoisson(RegimeEvents):
    """In regime h, events of type j arrive at the rate `exposure[j] * intensities[h, j]`.

    Attributes:
        generator: [N, N] switching rates per unit of time, with rows that sum to zero (kappa).
        intensities: [N], or [N, J] for J types of event (ell).
        initial: [N] law at the start. The default is the stationary law.
        coefficients: [C]; every intensity is multiplied by `exp(coefficients @ covariates)`.
            Forecasts and prices are for covariates of zero.
        jumps: [J, N, N] probability that an event of type j moves the regime from h to i (Frey and
            Runggaldier, equation 80).
        log_space: filter in logarithms, which is slower. Outside `jit` it turns itself on if a
            probability underflows and later matters.
    """

    generator: Any
    intensities: Any
    initial: Any = None
    coefficients: Any = None
    jumps: Any = None

    rules: ClassVar[Mapping[str, Real]] = {
        "generator": Generator(),
        "intensities": NonNegative(1),
        "initial": Simplex(),
        "coefficients": Real(1),
        "jumps": Simplex(3),
    }

    @classmethod
    def static(cls, intensities: Any, initial: Any) -> Self:
        """Static frailty: a regime that is drawn once from `initial`, and never changes."""
        return cls(np.zeros((len(initial),) * 2), intensities, initial)

    def covariate_count(self) -> int:
        return 0 if self.coefficients is None else self.coefficients.shape[-1]

    def chain(self, observations: Events) -> Chain:
        if self.coefficients is not None:
            index = (observations.covariates * self.coefficients[:, None]).sum(axis=-1)
            exposure = observations.exposure * jnp.exp(index)[..., None]
            observations = eqx.tree_at(lambda x: x.exposure, observations, exposure)
        return super().chain(observations)

    def arrival_rates(self, state: Array, exposure: Array, covariates: Any) -> Array:
        rates = super().arrival_rates(state, exposure, covariates)
        return rates if covariates is None else rates * jnp.exp(self.coefficients @ covariates)
