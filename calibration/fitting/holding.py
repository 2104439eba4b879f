"""A model with the values and settings that a command's options give it."""

from collections.abc import Iterable

from calibration.data.columns import number_option
from jfilter.core.arrays import replace
from jfilter.core.layout import Layout
from jfilter.core.model import Model
from jfilter.core.parameters import settings_of
from jfilter.core.protocols import starts_of
from jfilter.core.status import InputError
from jfilter.core.steps import Observations


def freed(model: Model, names: Iterable[str], observations: Observations) -> Model:
    """The model with these optional parameters, each at a starting value if it had none."""
    if not (lacking := [name for name in names if name not in model.parameters()]):
        return model
    values = next(iter(starts_of(model, observations, True, 1)), {})
    offered = [x for x in values if x in model.constraints and x not in model.parameters()]
    for name in set(lacking) - set(offered):
        choice = f"it takes {', '.join(offered)}" if offered else "give a value in --params"
        raise InputError(f"--free {name} does not apply to {type(model).__name__}; {choice}")
    model = replace(model, **{name: values[name][0] for name in lacking})
    model.__post_init__()
    return model


def optional(model: Model, free: Iterable[str] | None, fix: Iterable[str] | None) -> list[str]:
    """The parameters that `--free` names, and the optional ones that `--fix` gives a value."""
    valued = [entry.partition("=")[0] for entry in fix or () if "=" in entry]
    named = [name for entry in free or () for name in entry.split(",")]
    return named + [name for name in valued if name in model.constraints]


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
    if "particles" not in settings_of(model):
        if particles is not None:
            raise InputError(f"--particles does not apply to {type(model).__name__}")
        return model
    given = {"particles": particles, "seed": seed}
    model = replace(model, **{name: x for name, x in given.items() if x is not None})
    model.__post_init__()
    return model
