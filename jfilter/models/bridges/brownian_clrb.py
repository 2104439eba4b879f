"""The compound Lévy random bridge over Brownian motion (Ikpe, chapters 3 to 5)."""

from dataclasses import field, replace
from typing import Self

import jax.numpy as jnp
import numpy as np
from jax import Array

from jfilter.core.constraints import Positive
from jfilter.core.parameters import Scalar, parameter
from jfilter.core.protocols import Starts
from jfilter.core.status import InputError
from jfilter.engines.bridge import half_line, interval, lattice
from jfilter.engines.bridge.banded import BandEngine, BandModel
from jfilter.engines.bridge.bond import RECOVERY, Bond, Rate, as_rate
from jfilter.engines.bridge.evidence import DAY
from jfilter.engines.bridge.levy import Levy
from jfilter.engines.bridge.priced import BondEngine
from jfilter.observations.signals import Signals


class BrownianCLRB(BandModel):
    """Brownian motion from zero that defaults once it has spent `threshold` of time in a band.

    It is reweighted so that default by `maturity` has `default_probability`, and is otherwise
    unchanged. A half-line has a closed form, and a finite band a Laplace transform; a `weight`
    uses the grid.

    Attributes:
        volatility: per square root of time.
        band: `[low, high]`, with None for an open side.
        weight, coefficients: optional; `weight(value, occupation, coefficients)` multiplies the law
            of the end point, which gives any joint prior. `default_probability` may then be None.
        steps, points: of the grid or the inverse transform, and of the lattice for a hidden
            occupation. Outside `jit` they grow by themselves, and `error` is what they cost.
        price_rate, face, recovery: with a `price_rate`, as in `BrownianInformation`, the data are
            the prices of a bond and any default, on a clock of years. At maturity it pays `face`,
            by default 1, or after a default `recovery` times that, by default 0.4. The band must
            be a half-line. A price at time zero takes the place of `default_probability`.
    """

    volatility: Scalar = parameter(Positive())
    price_rate: Rate | None = field(
        default=None, kw_only=True, metadata={"static": True, "converter": as_rate}
    )
    face: float | None = field(default=None, kw_only=True, metadata={"static": True})
    recovery: float | None = field(default=None, kw_only=True, metadata={"static": True})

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
        """The model of a zero-coupon bond, of unit volatility, at starting values from its prices.

        The arguments are those of `BrownianInformation.for_prices`.
        """
        plain = cls(
            1.0,
            maturity=maturity,
            band=[None, -1.0],
            threshold=maturity / 2,
            default_probability=0.5,
        )
        model = plain.with_bond(maturity=maturity, face=face, recovery=recovery, rate=rate)
        model.check(observations)
        return replace(
            model, **{k: x[0] for k, x in model.starts(observations, True, 1)[0].items()}
        )

    def with_bond(self, *, maturity: float, face: float, recovery: float, rate: Rate) -> Self:
        """The same parameters for a bond on these terms, which are those of `for_prices`."""
        return replace(self, maturity=maturity, face=face, recovery=recovery, price_rate=rate)

    @property
    def engine(self) -> BandEngine:
        return BandEngine(self) if self.price_rate is None else BondEngine(self, self._bond())

    def _bond(self) -> Bond:
        face = 1.0 if self.face is None else self.face
        recovery = RECOVERY if self.recovery is None else self.recovery
        return Bond.of(self.maturity, face, recovery, self.price_rate or 0.0)

    def check_shapes(self) -> None:
        super().check_shapes()
        if self.price_rate is None:
            if self.face is not None or self.recovery is not None:
                raise InputError("face and recovery are for a bond's prices, so give a price_rate")
        elif not self.has_closed_form() or self.weight is not None:
            raise InputError("prices reveal the path only for a half-line, and without a weight")
        else:
            self._bond()

    def levy(self) -> Levy:
        return Levy(volatility=self.volatility)

    def has_closed_form(self) -> bool:
        return not all(self.closed)

    def grid(self, start: Array, length: Array) -> lattice.Lattice:
        return lattice.brownian(start, self.volatility * jnp.sqrt(length), self.edges(), self.steps)

    def _scaled(self, position: Array, length: Array) -> Array:
        """In the stretch's deviations: out of a half-line, or above a finite band's lower edge."""
        low, high = self.edges()
        distance = low - position if high is None else position - (high if low is None else low)
        return distance / (self.volatility * jnp.sqrt(length))

    def above(
        self, start: Array, end: Array | None, length: Array, span: Array, count: int
    ) -> Array:
        first, share = self._scaled(start, length), span / length
        if end is None:
            if self.has_closed_form():
                return half_line.free_above(first, share, count)
            return self.between_nodes(lambda x: self.tails(start, length, x)[0], span, count)
        last = self._scaled(end, length)
        if self.has_closed_form():
            return half_line.pinned_above(first, last, share, count)
        width = self._scaled(self.band[1], length)
        return interval.pinned_above(first, last, width, share, count, self.steps)

    def tails(self, start: Array, length: Array, amount: Array) -> tuple[Array, Array]:
        (possible, share), first = self.share_of(length, amount), self._scaled(start, length)
        if self.has_closed_form():
            more, less = half_line.tails(first, share)
        else:
            nodes = interval.nodes_for(self.steps, share.dtype)
            more, less = interval.tails(first, self._scaled(self.band[1], length), share, nodes)
        return jnp.where(possible, more, 0), jnp.where(possible, less, 1)

    def draw_steps(self, rng: np.random.Generator, paths: int, lengths: np.ndarray) -> np.ndarray:
        return self.volatility * np.sqrt(lengths) * rng.standard_normal((paths, len(lengths)))

    def starts(self, observations: Signals, pooled: bool, count: int) -> Starts:
        if self.price_rate is None:
            thresholds = (np.array([share * self.maturity]) for share in (0.1, 0.4))
            return [{"threshold": threshold} for threshold in thresholds][:count]
        first, volatility, last = self._bond().movement(observations, pooled)
        starts = []
        # A threshold that fits into the time left keeps every price possible. The second start is
        # the mirror image of the first: inside the band, with as much time needed out of it.
        for share, side in ((0.2, 1), (0.2, -1), (0.03, 1), (0.6, 1)):
            needed = share * (self.maturity - last)
            spread = np.sqrt(self.maturity - needed)
            # From d deviations away the log-odds have a slope of about d + 1 / d in one of them.
            half = np.maximum(volatility * spread / 2, 1)
            distance = side * spread * np.minimum(half + np.sqrt(half**2 - 1), 12)
            starts.append(
                self._start(first, distance, needed if side > 0 else self.maturity - needed)
            )
        return starts[:count]

    def survey(self, observations: Signals, pooled: bool) -> Starts:
        """A default's day is possible only where the path behind the prices reaches the band."""
        if self.price_rate is None or not (observations.marks >= 0).any():
            return []
        first, _, last = self._bond().movement(observations, pooled)
        shares = 0.1, 0.25, 0.5, 1.0, 1.6
        return [
            self._start(first, share * self.maturity**0.5, needed)
            for needed in (np.minimum(DAY, (self.maturity - last) / 2), 0.03 * last, 0.2 * last)
            for share in shares
        ]

    def _start(
        self, chance: np.ndarray, distance: np.ndarray | float, threshold: np.ndarray
    ) -> dict[str, np.ndarray]:
        """From the distance to the band at time zero, in volatilities and positive outside."""
        edge = distance * np.mean(self.volatility) + 0 * chance
        far = np.full_like(edge, np.inf)
        band = np.column_stack([-far, -edge] if self.closed[1] else [edge, far])
        return {"band": band, "threshold": threshold, "default_probability": chance}
