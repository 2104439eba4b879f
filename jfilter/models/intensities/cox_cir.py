"""Events driven by a hidden CIR intensity (Leijdekker and Spreij, 2011)."""

import numpy as np

from jfilter.core.constraints import Positive
from jfilter.core.parameters import Scalar, parameter
from jfilter.core.protocols import Starts
from jfilter.engines.cir.engine import CIRModel, Coefficients
from jfilter.observations.events import Events

_SURVEY = 10


class CoxCIR(CIRModel):
    """Events arrive at the rate `exposure * intensity`, and the intensity lambda follows

        d lambda = kappa (theta - lambda) dt + sigma sqrt(lambda) dW.

    Feller's condition is not needed.

    Attributes:
        kappa: speed of mean reversion, per unit of time (the paper's alpha).
        theta: long-run intensity, in events per unit of exposure and time (mu_0).
        sigma: volatility (beta).
        initial_rate: the intensity starts from Gamma(2 kappa theta / sigma^2, initial_rate) (phi).
            The default is the stationary 2 kappa / sigma^2.
        levels: truncation of the likelihood; the posterior keeps twice as many components. It is
            fixed under `jit`, and elsewhere grows from here. The default follows the data's length.
    """

    kappa: Scalar = parameter(Positive())
    theta: Scalar = parameter(Positive())
    sigma: Scalar = parameter(Positive())
    initial_rate: Scalar | None = parameter(Positive(), default=None)

    def coefficients(self) -> Coefficients:
        shape = 2 * self.kappa * self.theta / self.sigma**2
        return Coefficients(self.kappa[..., None], self.sigma[..., None], shape, self.initial_rate)

    def starts(self, observations: Events, pooled: bool, count: int) -> Starts:
        return [_named(*values) for values in cir_starts(observations, pooled, count)]

    def survey(self, observations: Events, pooled: bool) -> Starts:
        """Memories from the window to the closest two events, each with the clustering it shows.

        Pairs of events a time r apart are more frequent than chance by exp(-kappa r) / shape.
        """
        rates, seen, span = observations.crude_rates(pooled)
        gaps, is_event = np.asarray(observations.gaps, float), np.asarray(observations.marks) >= 0
        when = gaps.cumsum(axis=1)
        earlier = np.maximum.accumulate(np.where(is_event, when, -np.inf), axis=1)
        closest = np.where(is_event[:, 1:], when[:, 1:] - earlier[:, :-1], np.inf)
        closest = closest.min(axis=None if pooled else 1, initial=np.inf)
        # Ties would draw a search to ever shorter bursts, so with them the line stops early.
        usable = closest > 1e-9 * span
        fastest = np.where(usable, 1 / np.where(usable, closest, 1), seen / 3 / span)
        kappas = np.geomspace(2 / span, np.maximum(fastest, 8 / span), _SURVEY)
        excitement, pairs = np.zeros((2, _SURVEY, len(gaps)))
        for gap, event in zip(gaps.T.copy(), is_event.T.copy(), strict=True):
            excitement *= np.exp(-np.minimum(kappas * gap, 50))
            pairs += event * excitement
            excitement += event
        at_risk = (is_event * np.asarray(observations.exposure)[..., 0]).sum(axis=1)
        chance = rates[:, 0] * at_risk / kappas * (1 + np.expm1(-kappas * span) / (kappas * span))
        if pooled:
            pairs, chance = (x.sum(axis=1, keepdims=True) for x in (pairs, chance))
        # A series' own mean absorbs much of the clustering that is nearly as slow as its window.
        hidden = 1 + 6 / (kappas * span) * (not pooled or len(gaps) == 1)
        chance = np.maximum(chance, 1e-3)
        # Where no clustering shows, a little less than these data could show.
        excess = np.maximum(pairs / chance - 1, 0.25 / np.sqrt(chance))
        shapes = 1 / np.minimum(2 * hidden * excess, 1e3)
        return [_named(k, rates[:, 0], a) for k, a in zip(kappas, shapes, strict=True)]

    def memory(self) -> float:
        return float(1 / self.kappa)

    def degenerate(self, names: set[str]) -> str | None:
        if {"kappa", "sigma"} <= names and "theta" not in names:
            if 2 * self.kappa * self.theta / self.sigma**2 > 1e3 or self.kappa > self.theta:
                return (
                    f"The events look like a constant rate of {float(self.theta):.4g}: they show "
                    "no clustering for a moving intensity to explain."
                )
            return "The intensity differs between series, but hardly moves within one."
        return None


def _named(kappa: np.ndarray, theta: np.ndarray, shape: np.ndarray) -> dict[str, np.ndarray]:
    sigma = np.sqrt(2 * kappa * theta / shape)
    return {"kappa": kappa, "theta": theta, "sigma": sigma, "initial_rate": shape / theta}


def cir_starts(events: Events, pooled: bool, count: int) -> list[tuple[np.ndarray, ...]]:
    """Kappa, theta and Gamma shape: the crude rate, with memories from long to short."""
    rates, seen, span = events.crude_rates(pooled)
    # Irrational strides spread any number of starts evenly, beginning near the usual answer.
    speeds = (0.3 + np.arange(count) * 0.618) % 1
    shapes = 2.0 ** (4 * ((0.5 + np.arange(count) * 0.414) % 1) - 1)
    return [
        (np.maximum(seen / 3, 4) ** speed / span, rates[:, 0], np.full(len(span), shape))
        for speed, shape in zip(speeds, shapes, strict=True)
    ]
