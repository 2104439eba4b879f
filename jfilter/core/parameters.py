"""How a model declares its parameters, and the settings of its engine."""

from dataclasses import MISSING, Field, field, fields, replace
from functools import cache
from typing import TYPE_CHECKING, Any, TypeAlias, get_args, get_type_hints

import numpy as np
from jax import Array
from jaxtyping import Float

from jfilter.core.constraints import Real

if TYPE_CHECKING:
    Parameter: TypeAlias = Array | Any  # written as a number or a list too, but read as an array
else:
    Parameter = Array | np.ndarray

Scalar: TypeAlias = Float[Parameter, "*B"]  # one number, or one for each of B series


def parameter(
    constraint: Real, *, default: object = MISSING, kw_only: bool = False, leading: bool = False
) -> Any:
    """A field that calibration can move, within its `constraint`.

    Its annotation names its axes, as in `Float[Parameter, "*B regimes regimes"]`. Axes of one name
    must have one length. A default of None makes it optional. Parameters are ordered as in the
    constructor, except that a `leading` one comes first among the keywords.
    """
    about = {"constraint": constraint, "leading": leading}
    return field(default=default, kw_only=kw_only, metadata=about)


def setting(*, default: object, limits: tuple[int, int] | None = None) -> Any:
    """A keyword that says how finely the engine computes; with `limits`, a whole number."""
    return field(default=default, kw_only=True, metadata={"static": True, "limits": limits})


@cache
def constraints_of(kind: type) -> dict[str, Real]:
    """Of a class's parameters, in order, each with the axes of its annotation."""
    declared = [x for x in fields(kind) if "constraint" in x.metadata]
    declared.sort(key=lambda x: (x.kw_only is True, not x.metadata["leading"]))
    hints = get_type_hints(kind) if any(isinstance(x.type, str) for x in declared) else {}
    return {
        x.name: replace(x.metadata["constraint"], axes=_axes(hints.get(x.name, x.type), x.name))
        for x in declared
    }


def _axes(hint: object, name: str) -> tuple[str, ...]:
    shapes = [x.dim_str for x in (hint, *get_args(hint)) if hasattr(x, "dim_str")]
    if not shapes:
        raise TypeError(f'annotate {name} with its shape, as Scalar or Float[Parameter, "*B axis"]')
    return tuple(axis for axis in shapes[0].split() if not axis.startswith("*"))


def settings_of(model: Any) -> dict[str, Field[Any]]:
    """The fields of a model, or of its class, that are settings."""
    return {x.name: x for x in fields(model) if "limits" in x.metadata}


def is_default(model: object, *names: str) -> bool:
    """Whether the model has these settings, and each at its default."""
    declared = settings_of(model)
    return all(x in declared and getattr(model, x) == declared[x].default for x in names)
