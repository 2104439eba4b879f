"""A model's parameters as one flat vector, and the unconstrained coordinates of its free part."""

import math
import re
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any, Self

import jax.numpy as jnp
import numpy as np
from jax import Array

from jfilter.core.arrays import replace
from jfilter.core.constraints import Real
from jfilter.core.model import Model
from jfilter.core.status import InputError


def flat(parts: Iterable[Any]) -> np.ndarray:
    """Values given per parameter as one vector, in the order of `Layout.labels`."""
    return np.concatenate([np.ravel(x) for x in parts])


@dataclass(frozen=True)
class Layout:
    """`natural` vectors hold all P entries; `raw` vectors hold the F free ones, unconstrained."""

    names: tuple[str, ...]
    shapes: tuple[tuple[int, ...], ...]
    constraints: tuple[Real, ...]
    free: tuple[int, ...] = ()

    @classmethod
    def of(cls, model: Model, fixed: Iterable[str] = ()) -> Self:
        names = tuple(model.parameters())
        shapes = tuple(model.shape_of(name) for name in names)
        layout = cls(names, shapes, tuple(model.constraints[name] for name in names))
        movable = layout.entrywise(lambda rule, x: rule.movable(x), layout.flatten(model))
        movable = np.array(movable.reshape(-1, layout.size).all(axis=0))
        for label in fixed:
            movable[layout.select(label)] = False
        return cls(names, shapes, layout.constraints, tuple(np.flatnonzero(movable).tolist()))

    @property
    def size(self) -> int:
        return sum(math.prod(shape) for shape in self.shapes)

    @property
    def index(self) -> np.ndarray:
        return np.array(self.free, dtype=int)

    def labels(self) -> list[str]:
        return [
            name + "".join(f"[{i}]" for i in index)
            for name, shape in zip(self.names, self.shapes, strict=True)
            for index in np.ndindex(shape)
        ]

    def select(self, label: str) -> list[int]:
        """Positions of `kappa`, `rates[1]` (a whole part) or `generator[0][1]` (one entry)."""
        wanted = re.sub(r",\s*", "][", label.strip())
        labels = self.labels()
        found = [i for i, x in enumerate(labels) if x == wanted or x.startswith(wanted + "[")]
        if not found:
            raise InputError(f"no parameter {label!r}; this model has {', '.join(self.names)}")
        return found

    def rules(self) -> list[Real]:
        """The constraint on each entry."""
        pairs = zip(self.constraints, self.shapes, strict=True)
        return [rule for rule, shape in pairs for _ in range(math.prod(shape))]

    def logarithmic(self) -> np.ndarray:
        """[F] which raw coordinates are logarithms."""
        return np.array([rule.logarithmic for rule in self.rules()])[self.index]

    def flatten(self, model: Model) -> np.ndarray:
        """[P], or [B, P] if any parameter is given per series."""
        parts = [np.asarray(getattr(model, name), dtype=np.float64) for name in self.names]
        leads = [x.shape[: x.ndim - len(s)] for x, s in zip(parts, self.shapes, strict=True)]
        lead = np.broadcast_shapes(*leads)
        rows = [
            np.broadcast_to(x, lead + shape).reshape(*lead, -1)
            for x, shape in zip(parts, self.shapes, strict=True)
        ]
        return np.concatenate(rows, axis=-1)

    def unflatten(self, vector: Any) -> dict[str, Any]:
        parts, start = {}, 0
        for name, shape in zip(self.names, self.shapes, strict=True):
            stop = start + math.prod(shape)
            parts[name] = vector[..., start:stop].reshape(vector.shape[:-1] + shape)
            start = stop
        return parts

    def build(self, template: Model, natural: Any) -> Any:
        return replace(template, **self.unflatten(natural))

    def entrywise(self, function: Any, natural: np.ndarray) -> np.ndarray:
        """Apply `function(constraint, value)` to each parameter of host vectors [..., P]."""
        parts = zip(self.constraints, self.unflatten(natural).values(), strict=True)
        lead = natural.shape[:-1]
        return np.concatenate([np.reshape(function(*p), (*lead, -1)) for p in parts], axis=-1)

    def raw(self, natural: np.ndarray) -> np.ndarray:
        return self.entrywise(lambda rule, x: rule.unconstrain(x), natural)[..., self.index]

    def natural(self, raw: Array, held: Array, moving: Any = True) -> Array:
        """One natural vector [P]. Entries not free, or not `moving` [F], come from `held`."""
        full = jnp.zeros_like(held).at[self.index].set(raw)
        free = jnp.zeros(self.size, bool).at[self.index].set(moving)
        parts = (self.unflatten(x).values() for x in (full, held, free))
        values = [rule.constrain(*x) for rule, *x in zip(self.constraints, *parts, strict=True)]
        return jnp.concatenate([value.reshape(-1) for value in values])

    def degrees_of_freedom(self) -> int:
        free = np.isin(np.arange(self.size), self.index)
        parts = zip(self.constraints, self.unflatten(free).values(), strict=True)
        return len(self.free) - sum(rule.ties(mask) for rule, mask in parts)
