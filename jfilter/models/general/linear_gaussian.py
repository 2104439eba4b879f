"""Any linear Gaussian state in continuous time, seen at dates."""

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from jfilter.core.arrays import concrete
from jfilter.core.constraints import Correlation, NonNegative, Real
from jfilter.core.model import require_sizes
from jfilter.core.parameters import Parameter, parameter
from jfilter.core.status import InputError
from jfilter.engines.kalman.engine import KalmanModel
from jfilter.engines.kalman.system import System, covariance_of, discretised, stationary
from jfilter.numerics import small
from jfilter.numerics.storing import series_last
from jfilter.observations.signals import Signals

_VAGUE = 1e4  # a start of this many times the noise costs the plain filter half its digits


class LinearGaussian(KalmanModel):
    """`dx = (drift x + offset) dt + sigma dW`, seen as `design x + intercept + noise e`.

    If `cumulative`, the columns are instead a signal

        dy = (design x + intercept) dt + noise dV,

    and V may be correlated with W (Frey and Runggaldier, 20 and 30). It starts from the
    observations' `initial`, from a sample at the window's start, or else from zero.

    Many parameters give the same data, so a fit must hold some.

    Attributes:
        drift, sigma: [N, N] and [N].
        design, noise: [D, N] and [D]. A noise of zero is an exact observation.
        offset, intercept: [N] and [D]. The defaults are zero.
        correlation: [N, N] of W; if `cumulative`, [N + D, N + D] of W and V.
        noise_correlation: [D, D] of e.
        initial_mean, initial_sd: [N] independent laws at the start. The default is stationary.
    """

    drift: Float[Parameter, "*B states states"] = parameter(Real())
    sigma: Float[Parameter, "*B states"] = parameter(NonNegative())
    design: Float[Parameter, "*B columns states"] = parameter(Real())
    noise: Float[Parameter, "*B columns"] = parameter(NonNegative())
    offset: Float[Parameter, "*B states"] | None = parameter(Real(), default=None)
    intercept: Float[Parameter, "*B columns"] | None = parameter(Real(), default=None)
    correlation: Float[Parameter, "*B shocks shocks"] | None = parameter(
        Correlation(), default=None
    )
    noise_correlation: Float[Parameter, "*B columns columns"] | None = parameter(
        Correlation(), default=None
    )
    initial_mean: Float[Parameter, "*B states"] | None = parameter(Real(), default=None)
    initial_sd: Float[Parameter, "*B states"] | None = parameter(NonNegative(), default=None)
    cumulative: bool = eqx.field(default=False, static=True)

    def dimensions(self) -> tuple[int, int]:
        columns, states = self.shape_of("design")
        return states + columns * (self.cumulative or self.noise_correlation is not None), columns

    def check_shapes(self) -> None:
        columns, size = self.shape_of("design")
        require_sizes(self, shocks=size + columns * self.cumulative)
        if self.cumulative and self.noise_correlation is not None:
            raise InputError("a cumulative signal has its noise's correlations in `correlation`")
        if (self.initial_mean is None) != (self.initial_sd is None):
            raise InputError("give initial_mean and initial_sd together")
        drift = concrete(self.drift) if self.initial_sd is None else None
        if drift is not None and np.linalg.eigvals(drift).real.max() >= 0:
            raise InputError(
                "this drift has no stationary law, so give initial_mean and initial_sd"
            )
        spread = None if self.initial_sd is None else concrete(self.initial_sd)
        noise = concrete(self.noise)
        least = 0.1 if noise is None or not noise.any() else noise[noise > 0].min()
        if spread is not None and spread.max() >= _VAGUE * least:
            object.__setattr__(self, "diffuse", True)
        super().check_shapes()

    def system(self, observations: Signals) -> System:
        gaps, drift, design = map(series_last, (observations.gaps, self.drift, self.design))
        (columns, size, _), sigma = design.shape, self.sigma
        offset = 0 * sigma.T if self.offset is None else self.offset.T
        intercept = 0 * self.noise.T if self.intercept is None else self.intercept.T
        sigma = jnp.concatenate([sigma, self.noise], axis=1) if self.cumulative else sigma
        covariance = covariance_of(sigma, self.correlation)
        if self.initial_sd is not None and self.initial_mean is not None:
            mean, initial = self.initial_mean.T, covariance_of(self.initial_sd, None)
        else:
            mean, initial = stationary(drift, offset, covariance[:size, :size])
        if self.dimensions()[0] == size:
            steps = discretised(drift, offset, covariance, gaps)
            return System(mean, initial, steps, design, intercept, self.noise.T**2)
        errors, below = covariance_of(self.noise, self.noise_correlation), ((0, columns), (0, 0))
        if self.cumulative:
            drift = jnp.pad(jnp.concatenate([drift, design]), ((0, 0), *below))
            steps = discretised(drift, jnp.concatenate([offset, intercept]), covariance, gaps)
            design, intercept = 0 * design, 0 * intercept
        else:
            steps = discretised(drift, offset, covariance, gaps)
            steps = steps.widened(0 * errors[None], errors[None])
        design = jnp.concatenate([design, small.identity(errors)], axis=1)
        mean, initial = jnp.pad(mean, below), small.blocks(initial, 0 * errors)
        return System(mean, initial, steps, design, intercept, 0 * intercept)

    def accumulates(self) -> bool:
        return self.cumulative

    def started(self, system: System, levels: Array) -> System:
        return system._replace(mean=system.mean.at[-len(levels) :].set(jnp.nan_to_num(levels)))

    def em_obstacle(self) -> str | None:
        if self.noise_correlation is not None:
            return "correlated noise"
        scales = self.sigma, self.noise, 1 if self.initial_sd is None else self.initial_sd
        return None if all(map(np.all, scales)) else "a sigma, noise or initial_sd of zero"
