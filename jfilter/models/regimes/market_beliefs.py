"""An investor's filter of what the market believes (Frey and Runggaldier, 64-69)."""

from collections.abc import Callable

import equinox as eqx
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float

from jfilter.core.arrays import safe_log
from jfilter.core.constraints import Generator, NonNegative, Positive, Real, Simplex
from jfilter.core.parameters import Parameter, parameter
from jfilter.core.protocols import Obligor
from jfilter.core.status import InputError
from jfilter.engines.chain.defaults import Outlook
from jfilter.engines.discrete import StateProbabilities
from jfilter.engines.particle.dynamics import Dynamics, Readings, Step
from jfilter.engines.particle.engine import ParticleModel
from jfilter.engines.particle.posterior import Particles
from jfilter.models.regimes.markov_poisson import MarkovPoisson
from jfilter.numerics import small
from jfilter.numerics.expm import expm
from jfilter.numerics.generators import generator_of
from jfilter.observations.events import Events


class MarketBeliefs(ParticleModel):
    """The model of Frey, Schmidt and Gabih. Its state is the market's probabilities p of a regime.

    The market sees defaults and a signal `dU = information[regime] dt + dB`. The investor sees the
    defaults and `dZ = p @ prices dt + noise dW`, so each default moves the state as well. The
    beliefs at a date set the drift of Z over the span before it.

    Attributes:
        generator, initial: as in `MarkovPoisson`; the market starts from `initial`.
        intensities: [N, J] (nu).
        information: [N] (mu). Only its differences matter, so a fit holds the first.
        prices, noise: [N, C] and [C]. Without them the data are `Events`.
        price: optional function of the time and the exposure [J] that adds [N, C] to `prices`.
    """

    generator: Float[Parameter, "*B regimes regimes"] = parameter(Generator())
    intensities: Float[Parameter, "*B regimes types"] = parameter(NonNegative())
    information: Float[Parameter, "*B regimes"] = parameter(Real())
    prices: Float[Parameter, "*B regimes columns"] | None = parameter(Real(), default=None)
    noise: Float[Parameter, "*B columns"] | None = parameter(Positive(), default=None)
    initial: Float[Parameter, "*B regimes"] | None = parameter(Simplex(), default=None)
    price: Callable[[Array, Array], Array] | None = eqx.field(default=None, static=True)

    @property
    def states(self) -> int:
        return self.generator.shape[-1]

    def check_shapes(self) -> None:
        super().check_shapes()
        if (self.prices is None) != (self.noise is None) or (self.price and self.noise is None):
            raise InputError("give prices and noise together, and `price` only with them")
        if self.generator.ndim == self.intensities.ndim == 2:
            self.chain()

    def chain(self) -> MarkovPoisson:
        """The regime under full information."""
        return MarkovPoisson(self.generator, self.intensities, self.initial)

    def dynamics(self) -> Dynamics:
        generator, mu = generator_of(self.generator), self.information - self.information[0]

        def mean(p: Array, by_regime: Array) -> Array:
            return small.total(p[:, None] * by_regime, 0)

        def move(p: Array, noise: Array, length: Array, step: Step) -> tuple[Array, Array]:
            """Half a substep of the chain's filter, Bayes' rule for U's change, and the other half.

            The weight has the chance of no default, and makes that change a mixture over regimes.
            So the weighted mean of p is the chain's own filter, however long the substep.
            """
            killing = (self.intensities * step.exposure[None]).sum(axis=1)
            matrix = generator_of(self.generator, killing) * length / 2
            half, log_scale = (x[..., 0] for x in expm(matrix[..., None], reverse_mode=False))
            p = mean(p, half)
            surprise = (mu - small.total(_shares(p) * mu, 0)) * jnp.sqrt(length)
            spread = jnp.sqrt(1 + small.total(_shares(p) * surprise**2, 0))
            logs = (noise[0] ** 2 - (spread * noise[0] - surprise) ** 2) / 2
            top = lax.stop_gradient(logs.max())
            p = mean(p * jnp.exp(logs - top), half)
            return _shares(p), safe_log(small.total(p, 0) * spread) + top + 2 * log_scale

        def quote(p: Array, step: Step) -> Array:
            more = 0 if self.price is None else self.price(step.time, step.exposure).astype(p.dtype)
            return mean(p, self.parameters()["prices"] + more)

        first = self.chain().initial_law(mu[0])
        return Dynamics(
            (1, 1),
            lambda noise: (first + 0 * noise, None),
            move,
            lambda p: mean(p, self.intensities).sum(),
            lambda p, _: mean(p, self.intensities),
            lambda p, _, kind: _shares(p * self.intensities[:, kind]),
            None if self.noise is None else Readings(quote, self.noise, cumulative=True),
            pace=jnp.maximum(-generator.min(), jnp.ptp(mu) ** 2 / 4),
            killed=True,
        )

    def survival_given(self, states: Array, horizons: Array, obligor: Obligor) -> Array:
        time, values = jnp.zeros((), states.dtype), self.intensities.sum(axis=1)

        def from_regime(law: Array) -> Array:
            known = StateProbabilities(time, law, values)
            return self.chain().engine.survival(known, horizons, obligor)

        alive = lax.map(from_regime, jnp.eye(self.states, dtype=states.dtype))
        return (alive[..., None] * states.T[:, None]).sum(axis=0)

    def default_law(self, posterior: Particles, horizon: Array, names: tuple[int, ...]) -> Array:
        values = self.intensities.sum(axis=1)
        regimes = StateProbabilities(posterior.time, posterior.state_mean, values)
        return self.chain().engine.default_law(regimes, horizon, names)

    def outlook(self, posterior: Particles) -> Outlook:
        return Outlook(posterior.state_mean, self.generator[None], self.intensities)

    def unidentified(self, observations: Events) -> dict[str, str]:
        if self.noise is None:
            return {"information": "defaults alone say nothing of what the market sees"}
        return {"information[0]": "only its differences between regimes matter"}


def _shares(weights: Array) -> Array:
    total = small.total(weights, 0)
    return weights / jnp.where(total > 0, total, 1)
