"""A panel's engine reduces it to what it says about the frailty, and leaves that to another."""

from abc import abstractmethod
from typing import Any, ClassVar, Self

import jax.numpy as jnp
from jax import Array

from jfilter.core.arrays import replace, take_steps
from jfilter.core.engine import Engine, Resolution
from jfilter.core.model import Model, require
from jfilter.core.protocols import Audits
from jfilter.core.results import Evidence, FilterResult, Posterior
from jfilter.core.status import Causes
from jfilter.core.steps import Observations
from jfilter.engines.batches import Result
from jfilter.models.panels import tallies
from jfilter.observations.panel import Panel

_SLACK = 1e-3  # of a period, within which a time counts as its end
_ALONE = 2**24  # floats that make a CPU take one series at a time
_MANY_ROWS = 2**14  # from which copies of the rows side by side cost more than they save


class PanelModel(Model):
    """What the engine asks of a model."""

    observes: ClassVar[type[Panel]] = Panel

    @abstractmethod
    def regression(self) -> tuple[Array, Array]:
        """The intercept [...] and the coefficients [..., F]."""

    @abstractmethod
    def process(self) -> Model:
        """The frailty, as a model of `Tallies`, or for dated defaults of `Events`."""

    @abstractmethod
    def resolved_as(self, process: Model) -> Self:
        """The same model with the settings of this process."""

    @abstractmethod
    def period_length(self) -> float | None:
        """None if defaults are dated."""


class PanelEngine(Engine[PanelModel, Panel, Posterior]):
    def log_likelihood(self, observations: Panel) -> Evidence:
        data, own = self._reduced(observations)
        return _plus(self.model.process().engine.log_likelihood(data), own)

    def filter(
        self, observations: Panel, at: Array | None, prior: Posterior | None
    ) -> FilterResult:
        data, own = self._reduced(observations)
        result = self.model.process().engine.filter(data, self._moved(data, at, False), prior)
        return FilterResult(*_plus(result.evidence, own), result.posterior)

    def smooth(self, observations: Panel, at: Array) -> FilterResult:
        data, own = self._reduced(observations)
        result = self.model.process().engine.smooth(data, self._moved(data, at, True))
        return FilterResult(*_plus(result.evidence, own), result.posterior)

    def state_size(self, observations: Panel) -> int:
        rows, width = observations.obligors.shape[1], observations.features.shape[1]
        floats = max(rows * (width + 2), _ALONE * (rows >= _MANY_ROWS))
        own = self.model.process().engine.state_size(tallies.outline(observations))
        return own + floats // observations.steps

    def magnitude(self, observations: Panel) -> Array:
        """Each default has a logarithm, and on average one unit of the survivors' hazard."""
        own = self.model.process().engine.magnitude(tallies.outline(observations))
        intercept = abs(self.model.regression()[0])
        return own + (8 + intercept) * observations.defaults.sum(axis=1).astype(own.dtype)

    def target(self, observations: Panel) -> Array | float:
        return self.model.process().engine.target(tallies.outline(observations))

    def rescaled(
        self, to: Resolution, observations: Panel | None = None, causes: Causes = ()
    ) -> PanelModel:
        # A truncation follows the number of steps with a default.
        most = 0 if observations is None else observations.default_rows.shape[-1] + 1
        sample = observations and observations.trimmed(most)
        process = self.model.process()
        other = process.engine.rescaled(to, sample, causes)
        return self.model if other is process else self.model.resolved_as(other)

    def matching(self, posterior: Posterior) -> PanelModel:
        process = self.model.process()
        other = process.engine.matching(posterior)
        return self.model if other is process else self.model.resolved_as(other)

    def _reduced(self, observations: Panel) -> tuple[Observations, Array]:
        return tallies.reduced(observations, *self.model.regression())

    def _moved(self, data: Observations, at: Any, smoothing: bool) -> Any:
        """Times within a period stand for its end. The filter stops just short of the outcome."""
        if at is None or (period := self.model.period_length()) is None:
            return at
        elapsed = (at - data.start[:, None]) / period
        number = jnp.maximum(jnp.ceil(elapsed - _SLACK), int(smoothing))
        edges = jnp.concatenate([data.start[:, None], data.times], axis=1)
        last = (data.gaps > 0).sum(axis=1, keepdims=True).astype(at.dtype)
        ends = take_steps(edges, jnp.minimum(number, last).astype(jnp.int32))
        ends += jnp.maximum(number - last, 0) * period
        early = (number - elapsed > _SLACK) & (not smoothing)
        return ends - jnp.where(early, 4 * jnp.finfo(at.dtype).eps * (abs(ends) + period), 0)


class AuditedPanelEngine(PanelEngine):
    """For a frailty on a grid whose error takes further passes to find."""

    def audit(self, observations: Panel, result: Result, at: Array | None, prior: Any) -> Evidence:
        data, own = self._reduced(observations)
        auditor = require(self.model.process(), Audits, "has no audit")
        if isinstance(result, Evidence):
            result = _plus(result, -own)
        else:
            result = replace(result, log_likelihood=result.log_likelihood - own)
        return _plus(auditor.audit(data, result, self._moved(data, at, False), prior), own)


def _plus(evidence: Evidence, term: Array) -> Evidence:
    return evidence._replace(log_likelihood=evidence.log_likelihood + term)
