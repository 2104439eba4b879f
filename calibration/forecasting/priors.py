"""Priors: the defaults, and those that a user writes as text or as functions."""

import re
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from typing import TypeAlias

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy import stats

from calibration.forecasting.coordinates import Coordinates
from jfilter import InputError
from jfilter.core.constraints import Correlation, Probability, Real
from jfilter.core.layout import Layout

LOG_WIDTH = 2.5  # of a positive parameter's logarithm: 95% within a factor of 134
REAL_WIDTH = 10.0  # times the largest of a parameter's usual size, its own and its standard error

LogDensity: TypeAlias = Callable[[Array], Array]
Priors: TypeAlias = Mapping[str, str | LogDensity] | Iterable[str] | None

# Each family's arguments, and its log-density.
_FAMILIES: dict[str, tuple[str, Callable[[Array, float, float], Array]]] = {
    "normal": ("mean, sd", stats.norm.logpdf),
    "lognormal": (
        "median, sd of the log",
        lambda x, median, sd: stats.norm.logpdf(jnp.log(x / median), 0, sd) - jnp.log(x),
    ),
    "gamma": ("shape, rate", lambda x, shape, rate: stats.gamma.logpdf(x, shape, scale=1 / rate)),
    "beta": ("a, b", stats.beta.logpdf),
}


@dataclass(frozen=True)
class Family:
    """A named law for each entry by itself. Equal ones share a compiled program."""

    name: str
    first: float
    second: float

    def __call__(self, value: Array) -> Array:
        return _FAMILIES[self.name][1](value, self.first, self.second)

    def __str__(self) -> str:
        return f"{self.name}({self.first:.4g}, {self.second:.4g})"

    def suits(self, rule: Real) -> bool:
        """Whether it gives weight to all that the parameter can be."""
        if self.name == "beta":
            return isinstance(rule, Probability)
        return self.name == "normal" or rule.logarithmic


@dataclass(frozen=True)
class Prior:
    """A user's log-density of the `entries` of a natural vector, which it takes in this `shape`."""

    entries: tuple[int, ...]
    shape: tuple[int, ...]
    log_density: LogDensity

    def __call__(self, natural: Array) -> Array:
        return jnp.sum(self.log_density(natural[np.reshape(self.entries, self.shape)]))

    def __str__(self) -> str:
        return str(self.log_density) if isinstance(self.log_density, Family) else "a function"


def given_priors(priors: Priors, layout: Layout) -> tuple[Prior, ...]:
    """From a mapping by name, or from texts such as `kappa=lognormal(0.5, 1)`."""
    texts = [priors] if isinstance(priors, str) else priors or ()
    pairs = (
        priors.items() if isinstance(priors, Mapping) else [x.partition("=")[::2] for x in texts]
    )
    found: list[Prior] = []
    for label, law in pairs:
        entries = layout.select(label)
        free = [entry for entry in entries if entry in layout.free]
        if not free:
            raise InputError(f"{label} is held fixed, so it takes no prior")
        if any(set(free) & set(other.entries) for other in found):
            raise InputError(f"{label} is given two priors")
        if callable(law):
            name = label.strip().partition("[")[0]
            depth = label.count("[") + label.count(",")
            found.append(
                Prior(tuple(entries), layout.shapes[layout.names.index(name)][depth:], law)
            )
            continue
        family, rule = _family(label, law), layout.rules()[free[0]]
        if not family.suits(rule):
            raise InputError(f"{label} can be {rule.requirement}, and {family} covers only a part")
        found.append(Prior(tuple(free), (len(free),), family))
    return tuple(found)


def _family(label: str, text: object) -> Family:
    choices = ", ".join(f"{name}({words})" for name, (words, _) in _FAMILIES.items())
    wrong = InputError(f"the prior of {label} must be one of {choices}; got {text!r}")
    found = re.fullmatch(r"\s*(\w+)\s*\(([^,]+),([^,]+)\)\s*", str(text).lower())
    if not found or found[1] not in _FAMILIES:
        raise wrong
    try:
        family = Family(found[1], float(found[2]), float(found[3]))
    except ValueError:
        raise wrong from None
    least = -np.inf if family.name == "normal" else 0
    if not (least < family.first < np.inf and 0 < family.second < np.inf):
        raise InputError(
            f"the prior of {label}, {family}, needs finite numbers, and only a mean "
            "can be zero or less"
        )
    return family


def is_bounded(coordinates: Coordinates) -> np.ndarray:
    """[F] probabilities and correlations, whose default prior is uniform."""
    rules = coordinates.layout.rules()
    return np.array([isinstance(rules[i], Probability | Correlation) for i in coordinates.entries])


def is_normal(coordinates: Coordinates, priors: tuple[Prior, ...]) -> np.ndarray:
    """[F] the coordinates that are left with the default normal prior."""
    chosen = [entry for prior in priors for entry in prior.entries]
    return ~is_bounded(coordinates) & ~np.isin(coordinates.index, chosen)


def default_widths(coordinates: Coordinates, centre: np.ndarray, error: np.ndarray) -> np.ndarray:
    """[F] standard deviations of the default priors, in the coordinates."""
    rules = coordinates.layout.rules()
    logarithmic = np.array([rules[i].logarithmic for i in coordinates.entries])
    size = np.maximum(np.maximum(abs(centre), error), 1)
    return np.where(logarithmic, LOG_WIDTH, REAL_WIDTH * size)


def described(
    coordinates: Coordinates, priors: tuple[Prior, ...], centre: np.ndarray, width: np.ndarray
) -> dict[str, str]:
    """Each free entry's prior, in the words that would ask for it."""
    layout, rules = coordinates.layout, coordinates.layout.rules()
    texts = dict.fromkeys(layout.free, "uniform")
    for i in np.flatnonzero(is_normal(coordinates, priors)):
        rule = rules[entry := coordinates.entries[i]]
        if rule.logarithmic:
            texts[entry] = str(Family("lognormal", np.exp(centre[i]), width[i]))
        else:
            texts[entry] = str(Family("normal", centre[i] * rule.unit, width[i] * rule.unit))
    texts |= {entry: str(prior) for prior in priors for entry in prior.entries if entry in texts}
    labels = layout.labels()
    return {labels[entry]: text for entry, text in texts.items()}
