"""Directions in which a likelihood is about equally curved, whatever the units of the data.

A search along them, and a Hessian taken along them, do not depend on how features were scaled or
shifted. They are data of a compiled search, so other units compile nothing new.
"""

from typing import Any, NamedTuple, Protocol, runtime_checkable

import numpy as np

from jfilter.core.layout import Layout
from jfilter.core.model import Model, capability
from jfilter.core.parameters import Parameter
from jfilter.core.steps import Observations


@runtime_checkable
class KnowsInformation(Protocol):
    def information_root(self, observations: Any) -> dict[str, np.ndarray]:
        """R, such that R'R is roughly the information of all these series together.

        It is given by its columns [K, entries] for some parameters without constraints.
        """


class Basis(NamedTuple):
    """[N, F, F] for each problem. The columns of `directions` are in raw coordinates."""

    directions: Parameter
    inverse: Parameter


def basis_for(
    model: Model, layout: Layout, observations: Observations, members: np.ndarray
) -> Basis | None:
    """For problems with the series `members` [N, G]; None if the model does not say."""
    if (source := capability(model, KnowsInformation)) is None:
        return None
    alone = members.shape[1] == 1 and len(observations) > 1
    inverses = []
    for data in observations if alone else [observations]:
        columns = source.information_root(data)
        columns = {name: x for name, x in columns.items() if name in layout.names}
        entries = np.concatenate([layout.select(name) for name in columns])
        free = np.isin(entries, layout.index)
        places, inverse = np.searchsorted(layout.index, entries[free]), np.eye(len(layout.free))
        inverse[np.ix_(places, places)] = np.linalg.qr(np.hstack([*columns.values()])[:, free], "r")
        inverses.append(inverse)
    inverse = np.array(inverses)[np.maximum(members[:, 0], 0) * alone]
    return Basis(np.linalg.inv(inverse), inverse)
