"""Brownian information about a cash flow (Brody, Hughston and Macrina; Ikpe, chapter 2)."""

import equinox as eqx
import numpy as np
from jax import Array

from jfilter.core.arrays import concrete
from jfilter.core.constraints import Positive
from jfilter.core.parameters import Scalar, parameter
from jfilter.core.protocols import Starts
from jfilter.core.status import InputError
from jfilter.engines.bridge import pinned
from jfilter.engines.bridge.brownian import BrownianEngine, PriceEngine
from jfilter.engines.bridge.information import InformationModel
from jfilter.engines.bridge.levy import Levy
from jfilter.observations.signals import Signals


class BrownianInformation(InformationModel):
    """The market sees `sigma * t * H` plus a standard Brownian bridge, for a cash flow H.

    Attributes:
        sigma: the information rate.
        maturity: when H is paid.
        payoffs, prior: [K] values of H, which a fit never moves, and their probabilities.
        widths: optional [K]; H is then normal around each payoff with these standard deviations.
        price_rate: if given, the data are not the information but the prices of a bond with two
            payoffs, discounted at this rate. A price at time zero then takes the prior's place.
    """

    sigma: Scalar = parameter(Positive())
    price_rate: float | None = eqx.field(default=None, static=True, kw_only=True)

    @property
    def engine(self) -> BrownianEngine:
        rate = self.price_rate
        return BrownianEngine(self) if rate is None else PriceEngine(self, rate)

    def levy(self) -> Levy:
        return Levy(volatility=1.0)

    def check_shapes(self) -> None:
        super().check_shapes()
        if self.price_rate is not None:
            payoffs = concrete(self.payoffs)
            equal = payoffs is not None and (np.diff(payoffs) == 0).any()
            if self.shape_of("payoffs") != (2,) or self.widths is not None or equal:
                raise InputError(
                    "prices reveal the information only for two distinct, exact payoffs"
                )
            if not isinstance(self.price_rate, int | float) or not abs(self.price_rate) < 1:
                raise InputError(f"price_rate must be a fraction, got {self.price_rate!r}")

    def terminal_scale(self) -> Array:
        return self.sigma * self.maturity

    def draw_bridge(
        self, rng: np.random.Generator, terminal: np.ndarray, dates: np.ndarray
    ) -> np.ndarray:
        return pinned.brownian(rng, terminal, np.append(dates, self.maturity))

    def starts(self, observations: Signals, pooled: bool, count: int) -> Starts:
        return [{"sigma": np.asarray(self.sigma) * factor} for factor in (3.0, 1 / 3)][:count]
