"""Unconstrained coordinates with no redundant direction, and a fit's normal law in them."""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import partial
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from calibration.results.fit import Fit
from jfilter import InputError, Model
from jfilter.core.layout import Layout, flat


@dataclass(frozen=True)
class Coordinates:
    """A position [F] is a `Layout`'s raw vector, less one entry of each set of probabilities.

    Those sum to one, so the others are given as log-odds against that last, their anchor.
    """

    layout: Layout
    entries: tuple[int, ...]  # of the natural vector, one for each coordinate
    anchors: tuple[int, ...]  # the entry that each is measured against, or -1

    @classmethod
    def of(cls, model: Model, fixed: Iterable[str] = ()) -> Self:
        layout = Layout.of(model, fixed)
        anchors = dict.fromkeys(layout.free, -1)
        places = layout.unflatten(np.arange(layout.size)).values()
        for rule, place in zip(layout.constraints, places, strict=True):
            if rule.ties(np.isin(place, layout.index)):
                for row in place.reshape(-1, place.shape[-1]).tolist():
                    free = [entry for entry in row if entry in anchors]
                    anchors |= {entry: free[-1] for entry in free}
        kept = {entry: anchor for entry, anchor in anchors.items() if entry != anchor}
        return cls(layout, tuple(kept), tuple(kept.values()))

    @property
    def index(self) -> np.ndarray:
        return np.array(self.entries, dtype=int)

    def labels(self) -> list[str]:
        return np.array(self.layout.labels())[self.index].tolist()

    def position(self, natural: np.ndarray) -> np.ndarray:
        """[..., F] from host vectors [..., P]."""
        raw = self.layout.entrywise(lambda rule, x: rule.unconstrain(x), natural)
        anchors = np.array(self.anchors, dtype=int)
        return raw[..., self.index] - np.where(anchors >= 0, raw[..., anchors], 0)

    def natural(self, position: Array, held: Array) -> Array:
        """[P] from one position. What is not free comes from `held` [P]."""
        raw = jnp.zeros_like(held).at[self.index].set(position)
        return self.layout.natural(raw[self.layout.index], held)

    @partial(jax.jit, static_argnums=0)
    def naturals(self, positions: Array, held: Array) -> Array:
        """[..., P] from positions [..., F]."""
        rows = positions.reshape(int(np.prod(positions.shape[:-1])), positions.shape[-1])
        return jax.vmap(self.natural, (0, None))(rows, held).reshape(*positions.shape[:-1], -1)

    @partial(jax.jit, static_argnums=0)
    def jacobian(self, position: Array | np.ndarray, held: Array | np.ndarray) -> Array:
        """[F, F] of the `entries` in the position."""
        return jax.jacfwd(self.natural)(position, held)[self.index]

    def log_jacobian(self, position: Array, held: Array, among: np.ndarray) -> Array:
        """Its log-determinant up to a constant, over the coordinates `among` [F].

        It is diagonal but for probabilities that sum to one, whose block gives their product.
        """
        along = partial(self.natural, held=held)
        natural, slopes = jax.jvp(along, (position,), (jnp.ones_like(position),))
        anchors = np.array(self.anchors, dtype=int)
        alone, tied = among & (anchors < 0), among & (anchors >= 0)
        shares = natural[np.union1d(self.index[tied], anchors[tied])]
        return jnp.log(slopes[self.index[alone]]).sum() + jnp.log(shares).sum()


def held_in(fit: Fit) -> list[str]:
    """The entries that a fit did not move."""
    return [label for label in Layout.of(fit.model).labels() if label not in fit.labels]


def undetermined_in(fit: Fit) -> list[str]:
    """The free entries that have no standard error: on a boundary, or along a flat direction."""
    layout = Layout.of(fit.model, held_in(fit))
    errors, labels = flat(fit.stderr[name] for name in layout.names), layout.labels()
    return [labels[i] for i in layout.free if not np.isfinite(errors[i])]


def normal_law(fit: Fit) -> tuple[Coordinates, np.ndarray, np.ndarray]:
    """Coordinates of the entries that a fit determines, with their mean and covariance."""
    if not fit.converged:
        raise InputError(f"the fit has the status {fit.status!r}, so it gives no uncertainty")
    coordinates = Coordinates.of(fit.model, held_in(fit) + undetermined_in(fit))
    estimate = coordinates.layout.flatten(fit.model)
    mean, rows = coordinates.position(estimate), [*map(fit.labels.index, coordinates.labels())]
    with jax.enable_x64(True):
        inverse = np.linalg.inv(coordinates.jacobian(mean, estimate))
    return coordinates, mean, inverse @ fit.covariance[np.ix_(rows, rows)] @ inverse.T


def square_root(covariance: np.ndarray) -> np.ndarray:
    """R with R R' equal to a covariance, which may be singular or have any scales."""
    scale = np.sqrt(np.maximum(np.diag(covariance), 1e-300))
    values, vectors = np.linalg.eigh(covariance / np.outer(scale, scale))
    return scale[:, None] * (vectors * np.sqrt(np.maximum(values, 0)))[:, ::-1]
