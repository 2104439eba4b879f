"""A constant, unknown intensity with a Gamma law (Leijdekker and Spreij, Example 5.1)."""

from typing import ClassVar

import numpy as np

from jfilter.core.constraints import Positive
from jfilter.core.model import Model
from jfilter.core.parameters import Scalar, parameter
from jfilter.core.protocols import Starts
from jfilter.engines.cir.frailty import FrailtyEngine
from jfilter.observations.events import Events


class GammaFrailty(Model):
    """Each series draws one intensity from Gamma(`shape`, `rate`), and keeps it.

    After n events in an integrated exposure Y the posterior is Gamma(shape + n, rate + Y).
    """

    shape: Scalar = parameter(Positive())
    rate: Scalar = parameter(Positive())

    observes: ClassVar[type[Events]] = Events

    @property
    def engine(self) -> FrailtyEngine:
        return FrailtyEngine(self, self.shape, self.rate)

    def starts(self, observations: Events, pooled: bool, count: int) -> Starts:
        mean = observations.crude_rates(pooled)[0][:, 0]
        return [{"shape": np.full(len(mean), 2.0), "rate": 2 / mean}]

    def degenerate(self, names: set[str]) -> str | None:
        return "The series show no spread in their rates; a frailty needs several that differ."
