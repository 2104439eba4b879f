"""Counting processes whose intensities follow a hidden Markov chain (Norberg, slides 19-24)."""

from typing import Self

import numpy as np
from jaxtyping import Float

from jfilter.core.constraints import Generator, NonNegative, Real, Simplex
from jfilter.core.parameters import Parameter, parameter
from jfilter.models.regimes.regime_events import RegimeEvents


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

    generator: Float[Parameter, "*B regimes regimes"] = parameter(Generator())
    intensities: Float[Parameter, "*B regimes"] = parameter(NonNegative())
    initial: Float[Parameter, "*B regimes"] | None = parameter(Simplex(), default=None)
    coefficients: Float[Parameter, "*B covariates"] | None = parameter(Real(), default=None)
    jumps: Float[Parameter, "*B types regimes regimes"] | None = parameter(Simplex(), default=None)

    @classmethod
    def static(cls, intensities: Parameter, initial: Parameter) -> Self:
        """Static frailty: a regime that is drawn once from `initial`, and never changes."""
        return cls(np.zeros((len(initial),) * 2), intensities, initial)
