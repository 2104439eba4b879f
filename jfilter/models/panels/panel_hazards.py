"""Each obligor's hazard from its own features, times a hidden frailty that all share."""

import math
from collections.abc import Iterable
from dataclasses import KW_ONLY, MISSING, dataclass, field, fields
from typing import Any, Self, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, random
from jaxtyping import Float
from numpy.typing import ArrayLike

from jfilter.core.arrays import as_floats, cast, concrete, is_traced, replace
from jfilter.core.constraints import Generator, Positive, Real
from jfilter.core.model import Model, reordered
from jfilter.core.parameters import Parameter, Scalar, parameter, setting, settings_of
from jfilter.core.protocols import Starts
from jfilter.core.results import HiddenPath, Posterior, Simulation
from jfilter.core.status import InputError
from jfilter.engines.chain.grid import MAX_STATES, MAX_SUBSTEPS, GridModel
from jfilter.engines.chain.regimes import RegimeModel
from jfilter.engines.cir.engine import MAX_LEVELS
from jfilter.engines.cir.posterior import GammaMixture
from jfilter.engines.discrete import StateProbabilities
from jfilter.models.intensities.cox_cir import CoxCIR
from jfilter.models.panels import features, frailties, integrals, sampling
from jfilter.models.panels.engine import AuditedPanelEngine, PanelEngine, PanelModel
from jfilter.models.panels.lognormal import LogNormalFrailty
from jfilter.models.regimes.markov_poisson import MarkovPoisson
from jfilter.models.regimes.starting import regime_starts
from jfilter.numerics.generators import generator_of, stationary
from jfilter.observations.panel import Panel

Process = TypeVar("Process", bound=Model)
# Each frailty, with its parameters.
FRAILTIES = {
    "none": (),
    "ou": ("kappa", "sd"),
    "cir": ("kappa", "sd"),
    "markov": ("generator", "multipliers"),
}
# The name that a process has for each of the model's settings.
_SETTINGS = {"points": "states"} | {x: x for x in ("reach", "substeps", "levels", "log_space")}
_LEVEL_INFORMATION = 6.0  # a usual amount that one series with a frailty has about the intercept
_FORECAST_POINTS = 257


@dataclass(frozen=True)
class _Multipliers(Positive):
    """One of them is the reference: the first that is one, or else the first."""

    def movable(self, value: np.ndarray) -> np.ndarray:
        places = np.broadcast_to(np.arange(value.shape[-1]), value.shape)
        return places != (value == 1).argmax(axis=-1)[..., None]


def _names(values: Iterable[object] | None) -> tuple[str, ...] | None:
    if isinstance(values, str):
        return tuple(values.split(","))
    return None if values is None else tuple(map(str, values))


class PanelHazards(PanelModel):
    """An obligor with the features x defaults at the rate `exp(intercept + coefficients @ x) Z`.

    Z is the frailty, which is hidden, stationary and the same for all. By periods it is constant
    within each. With dates it moves all the time.

    Attributes:
        intercept: log of the hazard, per unit of time, where every feature is zero and Z is one.
        coefficients: [F]; each is the log of a hazard ratio.
        frailty: `none`: Z is one. `ou`: log Z is an Ornstein-Uhlenbeck process of mean zero. `cir`:
            Z is a square-root process of mean one. `markov`: Z follows regimes, with mean one.
        kappa, sd: for `ou` and `cir`, the speed of mean reversion, and the long-run standard
            deviation of log Z (`ou`) or of Z (`cir`).
        generator, multipliers: for `markov`, the switching rates [N, N], and the hazard in each
            regime [N] over that in a reference regime. Z is these over their long-run mean.
        features: the names of the features.
        period: the length of the panel's periods, unless it is `dated`.
        points, reach, substeps, levels, log_space: as in the engine that filters the frailty.
            Outside `jit` they grow by themselves.
    """

    intercept: Scalar = parameter(Real())
    coefficients: Float[Parameter, "*B features"] | None = parameter(Real(), default=None)
    frailty: str = field(default="none", metadata={"static": True})
    _: KW_ONLY
    kappa: Scalar | None = parameter(Positive(), default=None, kw_only=True)
    sd: Scalar | None = parameter(Positive(), default=None, kw_only=True)
    generator: Float[Parameter, "*B regimes regimes"] | None = parameter(
        Generator(), default=None, kw_only=True
    )
    multipliers: Float[Parameter, "*B regimes"] | None = parameter(
        _Multipliers(), default=None, kw_only=True
    )
    features: tuple[str, ...] | None = field(
        default=None, metadata={"static": True, "converter": _names}
    )
    period: float = field(default=1.0, metadata={"static": True})
    dated: bool = field(default=False, metadata={"static": True})
    points: int | None = setting(default=None, limits=(9, MAX_STATES))
    reach: float | None = setting(default=None)
    substeps: int | None = setting(default=None, limits=(1, MAX_SUBSTEPS))
    levels: int | None = setting(default=None, limits=(2, MAX_LEVELS))
    log_space: bool = setting(default=False)

    @property
    def engine(self) -> PanelEngine:
        on_grid = self.frailty == ("ou" if self.dated else "cir")
        return AuditedPanelEngine(self) if on_grid else PanelEngine(self)

    @property
    def states(self) -> int:
        """The number of regimes."""
        return self.size_of("regimes")

    def feature_names(self) -> list[str]:
        return list(self.features or (f"x{i + 1}" for i in range(self.size_of("features"))))

    def check_shapes(self) -> None:
        if not isinstance(self.frailty, str) or self.frailty not in FRAILTIES:
            raise InputError(f"frailty must be one of {', '.join(FRAILTIES)}; got {self.frailty!r}")
        given = tuple(x for x in self.parameters() if x not in ("intercept", "coefficients"))
        if given != (needed := FRAILTIES[self.frailty]):
            raise InputError(
                f"the frailty {self.frailty!r} takes {' and '.join(needed) or 'no parameters'}, "
                f"but the model has {' and '.join(given) or 'none'}"
            )
        if (named := len(self.feature_names())) != self.size_of("features"):
            raise InputError(f"{named} features have {self.size_of('features')} coefficients")
        if not isinstance(self.period, int | float) or not 0 < self.period < math.inf:
            raise InputError(f"period must be a positive number, got {self.period!r}")
        if self.generator is not None:
            MarkovPoisson(self.generator, self.multipliers)  # for its checks of the generator

    def check(self, observations: Any) -> None:
        super().check(observations)
        if (given := observations.features.shape[-2]) != (own := self.size_of("features")):
            raise InputError(f"the model has {own} features, the data {given}")
        if observations.dated != self.dated:
            kind = "have dates" if observations.dated else "are by period"
            raise InputError(f"the defaults {kind}, so the model needs dated={observations.dated}")
        gaps = None if self.dated else concrete(observations.gaps)
        if gaps is not None and (other := (gaps > 0) & ~np.isclose(gaps, self.period, 1e-5)).any():
            raise InputError(
                f"the model has period={self.period:g}, but the data's is {gaps[other][0]:.12g}"
            )

    # For the engine.

    def regression(self) -> tuple[Array, Array]:
        values = self.parameters()
        intercept = values["intercept"]
        return intercept, values.get("coefficients", intercept[..., None][..., :0])

    def period_length(self) -> float | None:
        return None if self.dated else self.period

    def process(self) -> Model:
        values = self.parameters()
        one = values["intercept"] * 0 + 1
        if self.frailty == "none":
            return self._built(frailties.NoFrailty, level=one)
        if self.frailty == "markov":
            generator, multipliers = values["generator"], values["multipliers"]
            mean = (stationary(generator) * multipliers).sum(axis=-1, keepdims=True)
            kind = MarkovPoisson if self.dated else frailties.RegimesByPeriod
            return self._built(kind, generator=generator, intensities=multipliers / mean)
        kappa, sd = values["kappa"], values["sd"]
        if self.frailty == "ou" and self.dated:
            return self._built(frailties.LogNormalByDate, kappa=kappa, sd=sd)
        if self.frailty == "ou":
            return self._built(LogNormalFrailty, kappa=kappa, sd=sd, period=self.period)
        terms = {"kappa": kappa, "sigma": sd * (2 * kappa) ** 0.5}
        if self.dated:
            return self._built(CoxCIR, theta=one, **terms)
        return self._built(frailties.SquareRootByPeriod, intensities=one[..., None], **terms)

    def _built(self, kind: type[Process], **values: object) -> Process:
        """Without the constructor's checks, since a bad parameter must only give a status."""
        usual = {x.name: x.default for x in fields(kind) if x.default is not MISSING}
        chosen = {theirs: getattr(self, mine) for mine, theirs in _SETTINGS.items()}
        chosen = {name: x for name, x in chosen.items() if name in usual and x is not None}
        return replace(object.__new__(kind), **usual | chosen | values)

    def resolved_as(self, process: Model) -> Self:
        known = {
            mine: theirs for mine, theirs in _SETTINGS.items() if theirs in settings_of(process)
        }
        return replace(self, **{mine: getattr(process, theirs) for mine, theirs in known.items()})

    # Looking ahead.

    def relative_hazards(self, features: ArrayLike) -> Any:
        """[n] `exp(intercept + coefficients @ x)` for `features` [n, F]: the hazard if Z is one."""
        (intercept, coefficients), values = self._single().regression(), as_floats(features)
        if values.ndim != 2 or values.shape[1] != len(coefficients):
            raise InputError(f"features must be [n, {len(coefficients)}], got {values.shape}")
        module = jnp if is_traced((self, values)) else np
        return module.exp(module.asarray(intercept) + values @ module.asarray(coefficients))

    def integrated_frailty(
        self, posterior: Posterior, horizon: float, weights: ArrayLike | None = None
    ) -> tuple[np.ndarray, np.ndarray]:
        """The law of the integral of Z over the next `horizon`, on the host and outside `jit`.

        Given its value, obligors default independently, each with the probability
        `1 - exp(-relative hazard * value)`.

        Args:
            posterior: of one series at one time, which by periods is the end of a period.
            horizon: in the unit of the data's times.
            weights: multipliers of Z in each coming `period`; the last holds from then on.

        Returns:
            Values [Q] in increasing order, and their probabilities [Q].
        """
        if np.size(posterior.time) != 1:
            raise InputError("this takes the posterior of one series at one time; select one")
        law = jax.tree.map(
            lambda x: np.asarray(x, float)[(0,) * np.ndim(posterior.time)], posterior
        )
        if not all(np.isfinite(x).all() for x in jax.tree.leaves(law)):
            raise InputError("the posterior is that of a failed run")
        model = cast(jax.device_get(self._single()), np.float64)
        parts, scales = integrals.lengths(float(horizon), self.period, weights)
        if self.frailty == "none" or not len(parts):
            return np.array([parts @ scales]), np.ones(1)
        if self.frailty == "ou" and not self.dated:
            kappa, sd = (float(model.parameters()[x]) for x in ("kappa", "sd"))
            terms = np.log(law.values), law.probabilities, kappa * self.period, sd, parts * scales
            return integrals.integral(law.probabilities, integrals.lognormal_stages(*terms))
        with jax.enable_x64(True):
            probabilities, generator, values = model._as_chain(law)
        if self.dated:
            speed = 1 / (model.memory() or math.inf)
            stages = integrals.moving_stages(generator, values, speed, parts, scales)
        else:
            stages = integrals.period_stages(generator, values, self.period, parts * scales)
        return integrals.integral(probabilities, stages)

    def _as_chain(self, law: StateProbabilities | GammaMixture) -> list[np.ndarray]:
        """Today's probabilities [N], the generator [N, N], and the frailty in each state [N]."""
        if isinstance(law, GammaMixture):
            shapes = law.shape + np.arange(len(law.weights))
            mean = float(law.weights @ shapes / law.rate)
            fine = replace(self, dated=False, points=_FORECAST_POINTS, reach=max(mean / 8, 1.0))
            process = fine.process()
            assert isinstance(process, GridModel)
            grid = np.asarray(process.state_values())
            masses = integrals.gamma_mixture_on(
                grid, shapes, float(law.rate), np.array(law.weights)
            )
            law = StateProbabilities(law.time, jnp.asarray(masses), jnp.asarray(grid))
        else:
            process = self.process()
        assert isinstance(process, GridModel | RegimeModel)
        today, rates, values, _ = process.engine.outlook(law)
        dense = rates if isinstance(rates, Array | np.ndarray) else rates.dense()
        return [np.asarray(x) for x in (today, generator_of(dense[0]), values[:, 0])]

    def _single(self) -> Self:
        """With one value of each parameter, and no axis of series."""
        values = {
            name: x.reshape(-1, *self.shape_of(name)) for name, x in self.parameters().items()
        }
        if any(len(x) != 1 for x in values.values()):
            raise InputError("this takes the parameters of one series; select one")
        return replace(self, **{name: x[0] for name, x in values.items()})

    def sample(
        self, key: Array, start: float, end: float, paths: int, exposure: float = 100
    ) -> Simulation:
        """Whole periods with `exposure` obligors in each, whose features are standard normal."""
        count = int((end - start) / self.period + 1e-9)
        if self.dated:
            raise InputError("a panel is simulated by periods; give dated=False and a short period")
        if count < 1 or not isinstance(exposure, int | float) or exposure < 1 or exposure % 1:
            raise InputError("a panel needs a whole period, and a whole number of obligors")
        rng = np.random.default_rng(np.asarray(random.bits(key, (4,))))
        values = {name: np.asarray(x) for name, x in self.parameters().items()}
        frailty = np.ones((paths, count))
        if isinstance(process := self.process(), RegimeModel):
            law, levels = np.asarray(stationary(process.transitions())), process.state_values()
            rates = values["generator"] * self.period
            frailty = sampling.regimes(rng, rates, law, np.asarray(levels), count)
        elif self.frailty != "none":
            draw = sampling.lognormal if self.frailty == "ou" else sampling.square_root
            frailty = draw(rng, values["kappa"] * self.period, values["sd"], count)
        intercept, coefficients = map(np.asarray, self.regression())
        baseline = np.exp(intercept)[:, None] * frailty
        panel = sampling.panel(rng, baseline, coefficients, int(exposure), start, self.period)
        return Simulation(panel, HiddenPath(np.asarray(panel.times[0]), frailty))

    # For calibration.

    def starts(self, observations: Panel, pooled: bool, count: int) -> Starts:
        totals = np.sum(observations.defaults, axis=1), observations.time_at_risk()
        span = np.sum(np.asarray(observations.gaps, float), axis=1)
        defaults, at_risk = (x.sum(keepdims=True) if pooled else x for x in totals)
        span = np.maximum(span.mean(keepdims=True) if pooled else span, self.period * 1e-3)
        common = {
            "intercept": np.log(np.maximum(defaults, 0.5) / np.where(at_risk > 0, at_risk, 1)),
            "coefficients": np.zeros((len(span), self.size_of("features"))),
        }
        found = [common | {"kappa": 6 / span, "sd": np.full(len(span), 0.6)}]
        if self.frailty == "markov":
            found = [
                common | chain | {"multipliers": np.exp(np.outer(span * 0 + 1, logs - logs[0]) / 2)}
                for chain, logs in regime_starts(self.states, span, count)
            ]
        # A fit starts from the model's own values in any case, and each search is costly.
        own = self.parameters().items()
        return [x for x in found if not (pooled and all((x[k] == v).all() for k, v in own))]

    def information_root(self, observations: Panel) -> dict[str, np.ndarray]:
        level = math.inf if self.frailty == "none" else _LEVEL_INFORMATION * len(observations)
        root = features.information_root(observations, level)
        return {"intercept": root[:, :1], "coefficients": root[:, 1:]}

    def unidentified(self, observations: Panel) -> dict[str, str]:
        found = features.faults(observations, self.feature_names())
        return {f"coefficients[{i}]": why for i, why in found.items()}

    def caution(self, observations: Panel) -> str | None:
        if not np.sum(observations.defaults, axis=1).all():
            return (
                "There are no defaults, so the hazard has no estimate; do not use this fit."
                if not np.any(observations.defaults)
                else "Some series have no defaults."
            )
        return None

    def in_order(self, other: Self) -> Self:
        if self.multipliers is None:
            return other
        order = np.argsort(np.asarray(self.multipliers), kind="stable")
        return replace(other, **reordered(other, "regimes", order))

    def memory(self) -> float | None:
        speed = self.kappa if self.generator is None else -np.diag(self.generator).min()
        return 1 / float(speed) if speed else None

    def degenerate(self, names: set[str]) -> str | None:
        if names & set(FRAILTIES[self.frailty]):
            return "The data may hold no such frailty; compare by BIC with the frailty `none`."
        return None
