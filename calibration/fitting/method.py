"""How a likelihood is to be maximised."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
import optax
from jax import Array
from jax.typing import DTypeLike

import jfilter as jf
from calibration.fitting import em
from calibration.keywords import words_errors
from jfilter.core.layout import Layout
from jfilter.core.model import capability
from jfilter.core.protocols import HoldsParameters
from jfilter.core.results import Evidence
from jfilter.core.steps import Observations

Optimizer: TypeAlias = optax.GradientTransformation | str | None
Term: TypeAlias = Callable[[Any], Array]  # of the loss: a function of the model, or of a parameter


@dataclass(frozen=True)
class Penalty:
    """A penalty and log-priors as one term of the loss. Equal ones share a compiled program."""

    penalty: Term | None
    priors: tuple[tuple[str, Term], ...]

    def __call__(self, model: jf.Model) -> Any:
        total = 0.0 if self.penalty is None else self.penalty(model)
        return total - sum(prior(getattr(model, name)).sum() for name, prior in self.priors)


@dataclass(frozen=True)
class Method:
    """The options of `fit` that bear on its result, checked."""

    fixed: str | Iterable[str] = ()
    starts: int = 4
    optimizer: Optimizer = None
    priors: Mapping[str, Term] | None = None
    penalty: Term | None = None
    max_steps: int = 1000
    dtype: DTypeLike = np.float64
    polish: bool = False
    likelihood: Callable[[Any, Any], Evidence] | None = None  # in place of the filter's
    from_model: bool = True  # whether the model's own values are one of the starts

    @words_errors
    def __post_init__(self) -> None:
        fixed = [self.fixed] if isinstance(self.fixed, str) else list(self.fixed)
        object.__setattr__(self, "fixed", fixed)
        if self.starts < 1 or self.max_steps < 0:
            raise jf.InputError("starts must be at least 1, and max_steps cannot be negative")
        if isinstance(self.optimizer, str) and (self.optimizer != "em" or self.likelihood):
            raise jf.InputError(
                "optimizer must be an optax optimiser or, for histories, 'em'; got "
                f"{self.optimizer!r}"
            )
        if np.dtype(self.dtype) not in (np.float32, np.float64):
            raise jf.InputError(f"dtype must be float64 or float32, got {self.dtype}")
        if self.polish and np.dtype(self.dtype) == np.float64:
            raise jf.InputError("--polish finishes a float32 fit in float64, so it needs --float32")

    @property
    def term(self) -> Penalty | None:
        priors = tuple((self.priors or {}).items())
        return Penalty(self.penalty, priors) if self.penalty or priors else None

    def layout(self, model: jf.Model, observations: Observations) -> tuple[Layout, list[str]]:
        """The free parameters, and a warning for each that such data cannot give."""
        if isinstance(self.optimizer, str):
            em.check(model)
        holding = capability(model, HoldsParameters)
        held = holding.unidentified(observations) if holding else {}
        held = {name: why for name, why in held.items() if name not in self.fixed}
        layout = Layout.of(model, [*self.fixed, *held])
        for name in self.priors or {}:
            if name not in layout.names:
                raise jf.InputError(
                    f"a prior for {name!r}; this model has {', '.join(layout.names)}"
                )
        if not layout.free:
            raise jf.InputError("every parameter is fixed, so there is nothing to fit")
        return layout, [f"Held {name} at its start: {why}." for name, why in held.items()]
