"""The base of every model."""

from collections.abc import Iterator, Mapping
from dataclasses import field
from typing import Any, ClassVar, Self, TypeVar, dataclass_transform

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array

from jfilter.core.arrays import as_floats, is_traced, replace
from jfilter.core.constraints import Real
from jfilter.core.engine import Engine
from jfilter.core.parameters import Parameter, constraints_of, parameter, setting, settings_of
from jfilter.core.status import InputError
from jfilter.core.steps import Observations

Capability = TypeVar("Capability")


@dataclass_transform(field_specifiers=(field, eqx.field, parameter, setting))
class Model(eqx.Module):
    """A pytree whose leaves are its natural parameters; everything else is static.

    A parameter may carry one extra leading axis, which gives each series its own value. A model
    computes nothing itself. It names an `engine`, and has the methods that describe it to that
    engine. What else it can do, it declares by the methods of `jfilter.core.protocols`.
    """

    observes: ClassVar[type[Observations]]
    column_names: ClassVar[tuple[str, ...]] = ()  # if the model fixes what each column is

    def __post_init__(self) -> None:
        for name, value in self.parameters().items():
            value = as_floats(value, name)
            object.__setattr__(self, name, value)
            _check_parameter(name, value, self.constraints[name])
        require_sizes(self)
        _check_settings(self)
        self.check_shapes()

    @property
    def engine(self) -> Engine[Any, Any, Any]:
        raise NotImplementedError(f"{type(self).__name__} names no engine")

    @property
    def constraints(self) -> Mapping[str, Real]:
        return constraints_of(type(self))

    def parameters(self) -> dict[str, Any]:
        """Natural parameters by name, without the optional ones left at None."""
        values = {name: getattr(self, name) for name in self.constraints}
        return {
            name: np.asarray(value, float) if type(value) in (int, float) else value  # from tree_at
            for name, value in values.items()
            if value is not None
        }

    def shape_of(self, name: str) -> tuple[int, ...]:
        """Shape of one series' parameter."""
        shape = np.shape(getattr(self, name))
        return shape[len(shape) - len(self.constraints[name].axes) :]

    def size_of(self, axis: str) -> int:
        """Length of the parameters' axis of this name; zero if none of them has it."""
        return next((size for _, name, size in _axes(self) if name == axis), 0)

    def broadcast(self, count: int) -> Self:
        """The same model with a leading axis of `count` on every parameter."""
        values = {}
        for name, value in self.parameters().items():
            shape = self.shape_of(name)
            if value.shape not in (shape, (1, *shape), (count, *shape)):
                raise InputError(
                    f"{name} has values for {len(value)} series, but {count} are given"
                )
            module = np if isinstance(value, np.ndarray | np.generic) else jnp
            values[name] = module.broadcast_to(value, (count, *shape))
        return replace(self, **values)

    def check_shapes(self) -> None:
        """Raise `InputError` if the parameters do not fit together, beyond what their axes say."""

    def check(self, observations: Any) -> None:
        """Raise `InputError` if these observations do not fit the model."""
        if not isinstance(observations, self.observes):
            raise InputError(
                f"{type(self).__name__} needs {self.observes.__name__}, "
                f"got {type(observations).__name__}"
            )
        self.engine.check(observations)

    def valid(self) -> Array:
        """[B] whether each series' parameters meet their constraints, for use under `jit`."""
        checks = [
            self.constraints[name].holds(value).reshape(len(value), -1).all(axis=1)
            for name, value in self.parameters().items()
        ]
        return jnp.stack(checks).all(axis=0)

    def event_types(self) -> int:
        """Number of event types or grades."""
        return self.size_of("types") or self.size_of("grades") or 1


def capability(model: Model, protocol: type[Capability]) -> Capability | None:
    """What has the protocol's methods: the model itself, or else its engine, or neither."""
    if isinstance(model, protocol):
        return model
    return engine if isinstance(engine := model.engine, protocol) else None


def require(model: Model, protocol: type[Capability], lack: str) -> Capability:
    """`capability`, or an `InputError` that says the model's name and then `lack`."""
    if (found := capability(model, protocol)) is None:
        raise InputError(f"{type(model).__name__} {lack}")
    return found


def require_sizes(model: Model, **sizes: int) -> None:
    """Axes of one name must have one length: that in `sizes`, if they have it."""
    sources = dict.fromkeys(sizes, "")
    for name, marked, size in _axes(model):
        if (axis := marked.lstrip("#")) != marked and size == 1:  # one value serves for all
            continue
        wanted = int(axis) if axis.isdecimal() else sizes.setdefault(axis, size)
        source = sources.setdefault(axis, f" in {name}")
        if size != wanted:
            need = f"it needs {axis}" if axis.isdecimal() else f"there are {wanted} {axis}{source}"
            raise InputError(f"{name} has shape {model.shape_of(name)}, but {need}")


def reordered(model: Model, axis: str, order: np.ndarray) -> dict[str, np.ndarray]:
    """The parameters, with every axis of this name in another order."""
    values = model.parameters()
    for name, value in values.items():
        for place, own in enumerate(model.constraints[name].axes[::-1]):
            value = np.take(value, order, axis=-1 - place) if own == axis else value
        values[name] = value
    return values


def _axes(model: Model) -> Iterator[tuple[str, str, int]]:
    """Each parameter's name, with the name and length of each of its axes."""
    for name in model.parameters():
        for axis, size in zip(model.constraints[name].axes, model.shape_of(name), strict=True):
            yield name, axis, size


def _check_settings(model: Model) -> None:
    for name, declared in settings_of(model).items():
        value, limits = getattr(model, name), declared.metadata["limits"]
        if limits is None or (value is None and declared.default is None):
            continue
        if type(value) is not int or not limits[0] <= value <= limits[1]:
            raise InputError(
                f"{name} must be a whole number from {limits[0]} to {limits[1]:,}, got {value}"
            )


def _check_parameter(name: str, value: Parameter, constraint: Real) -> None:
    ndim = len(constraint.axes)
    if value.ndim not in (ndim, ndim + 1) or value.size == 0:
        kind = ("a number", "a vector", "a matrix", "a stack of matrices")[min(ndim, 3)]
        raise InputError(f"{name} must be {kind}, or one per series; got shape {value.shape}")
    if is_traced(value):
        return
    value = np.asarray(value)
    broken = ~np.asarray(constraint.holds(value))
    if broken.any():
        index = tuple(np.argwhere(broken)[0])
        place = "".join(f"[{i}]" for i in index)
        raise InputError(
            f"{name} must be {constraint.requirement}, but {name}{place} is {value[index]:g}"
        )
