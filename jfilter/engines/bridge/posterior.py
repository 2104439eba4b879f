"""What a bridge's path says about its end point."""

import equinox as eqx
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from jfilter.engines.bridge.levy import Point

Batch = Float[Array, "*batch"]


class CashFlowLaw(eqx.Module):
    """The cash flow's law at `time`: `weights` on `values`, Q of them around each of K payoffs.

    `observed` and `position` are the latest sample, and `log_weight` is log h there.
    """

    time: Batch
    observed: Batch
    position: Batch
    log_weight: Batch
    values: Float[Array, "*batch K Q"]
    weights: Float[Array, "*batch K Q"]

    @property
    def point(self) -> Point:
        return Point(self.observed, self.position, None)

    @property
    def probabilities(self) -> Float[Array, "*batch K"]:
        return self.weights.sum(axis=-1)

    @property
    def mean(self) -> Batch:
        return (self.weights * self.values).sum(axis=(-2, -1))

    @property
    def variance(self) -> Batch:
        return (self.weights * (self.values - self.mean[..., None, None]) ** 2).sum(axis=(-2, -1))


class OccupationLaw(eqx.Module):
    """What a compound bridge's path says about default, at `time`.

    Attributes:
        default_probability: that the occupation reaches the threshold by maturity.
        survival: that it had not reached it by the latest sample.
        observed, position, log_weight: as in `CashFlowLaw`.
        occupation, lattice: the occupation so far, before the prior reweights it. If it was given,
            `lattice` is [1]; else `lattice[k]` is the chance of `occupation` plus k spacings.
            The last node takes all that lies beyond it.
        spacing: of a hidden occupation's lattice. None stands for one that spans the maturity.
        throughout: the chance, apart from the lattice, that all time so far was spent in the band.
    """

    time: Batch
    observed: Batch
    position: Batch
    log_weight: Batch
    default_probability: Batch
    survival: Batch
    occupation: Batch
    lattice: Float[Array, "*batch M"]
    spacing: Batch | None = None
    throughout: Batch | None = None

    @property
    def point(self) -> Point:
        return Point(self.observed, self.position, self.occupation)

    @property
    def mean(self) -> Batch:
        return self.default_probability

    @property
    def trend(self) -> Batch:
        """-log survival. It compensates default only over times when it does not fall."""
        return -jnp.log(self.survival)
