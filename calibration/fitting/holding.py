"""A model with the values and settings that a command's options give it."""

from collections.abc import Iterable

from calibration.data.columns import number_option
from jfilter.core.arrays import replace
from jfilter.core.layout import Layout
from jfilter.core.model import Model, capability
from jfilter.core.protocols import Samples
from jfilter.core.status import InputError


def hold(model: Model, entries: Iterable[str], has_start: bool) -> Model:
    """The model with the values of any `NAME=VALUE` among the entries of `--fix`."""
    layout = Layout.of(model)
    values = layout.flatten(model)
    for entry in entries:
        name, sign, value = entry.partition("=")
        positions = layout.select(name)
        if not (sign or has_start):
            raise InputError(f"--fix {name} needs a value: --fix {name}=VALUE, or --params")
        if sign:
            values[positions] = number_option(value, f"--fix {name}")
    model = layout.build(model, layout.entrywise(lambda rule, x: rule.completed(x), values))
    model.__post_init__()
    return model


def with_sampling(model: Model, particles: int | None, seed: int | None) -> Model:
    """The model with these settings, where given. A seed means nothing to an exact filter."""
    if capability(model, Samples) is None:
        if particles is not None:
            raise InputError(f"--particles does not apply to {type(model).__name__}")
        return model
    given = {"particles": particles, "seed": seed}
    model = replace(model, **{name: x for name, x in given.items() if x is not None})
    model.__post_init__()
    return model
