"""Brownian information about a cash flow (Brody, Hughston and Macrina; Ikpe, chapter 2)."""

from dataclasses import field, replace
from typing import Self

import numpy as np
from jax import Array

from jfilter.core.arrays import concrete
from jfilter.core.constraints import Positive
from jfilter.core.parameters import Scalar, parameter
from jfilter.core.protocols import Starts
from jfilter.core.status import InputError
from jfilter.engines.bridge import pinned
from jfilter.engines.bridge.bond import RECOVERY, Bond, Rate, as_rate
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
            payoffs, discounted at this rate, or on a curve of pairs of a maturity and a zero rate.
            A price at time zero then takes the prior's place. See `for_prices`.
    """

    sigma: Scalar = parameter(Positive())
    price_rate: Rate | None = field(
        default=None, kw_only=True, metadata={"static": True, "converter": as_rate}
    )

    @classmethod
    def for_prices(
        cls,
        observations: Signals,
        *,
        maturity: float,
        face: float,
        recovery: float = RECOVERY,
        rate: Rate = 0.0,
    ) -> Self:
        """The model of a zero-coupon bond, at starting values from its prices.

        Args:
            observations: the prices, in the units of `face`.
            maturity: in years from time zero.
            face, recovery: what is paid at maturity, and the share of it that a default leaves.
            rate: the `price_rate`.
        """
        bond = Bond.of(maturity, face, recovery, rate)
        payoffs = [bond.low, bond.high]
        model = cls(1.0, maturity=maturity, payoffs=payoffs, prior=[0.5, 0.5], price_rate=bond.rate)
        model.check(observations)
        return replace(
            model, **{k: x[0] for k, x in model.starts(observations, True, 1)[0].items()}
        )

    def with_bond(self, *, maturity: float, face: float, recovery: float, rate: Rate) -> Self:
        """The same parameters for a bond on these terms, which are those of `for_prices`."""
        bond = Bond.of(maturity, face, recovery, rate)
        higher = self.payoffs > self.payoffs.min(axis=-1, keepdims=True)
        payoffs = np.where(higher, bond.high, bond.low)
        return replace(self, maturity=maturity, payoffs=payoffs, price_rate=bond.rate)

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

    def terminal_scale(self) -> Array:
        return self.sigma * self.maturity

    def draw_bridge(
        self, rng: np.random.Generator, terminal: np.ndarray, dates: np.ndarray
    ) -> np.ndarray:
        return pinned.brownian(rng, terminal, np.append(dates, self.maturity))

    def starts(self, observations: Signals, pooled: bool, count: int) -> Starts:
        if self.price_rate is None:
            return [{"sigma": np.asarray(self.sigma) * factor} for factor in (3.0, 1 / 3)][:count]
        # The log-odds move by sigma (high - low) T / (T - t) times the information.
        bond = PriceEngine(self, self.price_rate).quoted_bond()
        first, volatility, _ = bond.movement(observations, pooled)
        lower = np.atleast_2d(self.payoffs == np.min(self.payoffs, axis=-1, keepdims=True))[:1]
        prior = np.where(lower, first[:, None], 1 - first[:, None])
        return [{"sigma": volatility / np.mean(bond.high - bond.low), "prior": prior}][:count]
