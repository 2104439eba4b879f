"""Parameters that a fit is told to hold."""

from collections.abc import Iterable

from calibration.data.columns import number_option
from jfilter.core.layout import Layout
from jfilter.core.model import Model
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
