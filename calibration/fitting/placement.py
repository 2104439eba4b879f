"""Problems over several devices, by `shard_map`.

Separate fits are split by problem, and their devices never talk. A pooled fit is split by series:
every device runs the same search, on a loss and gradient that are summed over all of them.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import jax
import numpy as np
from jax.experimental import multihost_utils
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jaxtyping import PyTree

from calibration.fitting.compiling import compiled
from calibration.fitting.objective import Objective, Part
from jfilter.core.arrays import replace

_AXIS = "series"


@dataclass(frozen=True)
class Placement:
    """No `devices` means JAX's default one. The number of series must be a multiple of theirs."""

    devices: tuple[Any, ...] = ()
    pooled: bool = False

    @property
    def count(self) -> int:
        return max(len(self.devices), 1)

    @property
    def mesh(self) -> Mesh:
        return Mesh(np.array(self.devices), (_AXIS,))

    def put(self, objective: Objective) -> Objective:
        """Move the observations from the host, once."""
        parts = tuple(Part(self._spread(data, _AXIS), members) for data, members in objective.parts)
        return replace(objective, parts=parts, axis=_AXIS if self.pooled and self.devices else None)

    def put_rows(self, rows: PyTree) -> Any:
        """Rows by problem, where `run` leaves its results."""
        return self._spread(rows) if self.pooled else self._spread(rows, _AXIS)

    def _spread(self, tree: PyTree, *axes: str) -> Any:
        if not self.devices:
            return jax.device_put(tree)
        sharding = NamedSharding(self.mesh, PartitionSpec(*axes))
        return jax.tree.map(
            lambda x: jax.make_array_from_callback(x.shape, sharding, x.__getitem__), tree
        )

    def run(
        self, function: Callable[..., Any], objective: Objective, *rows: PyTree, **static: object
    ) -> Any:
        """`function(objective, *rows)`, compiled. Each holds rows by problem, or scalars."""
        return compiled(_placed, 3)(self, function, tuple(static.items()), objective, *rows)

    def agreed(self, choice: bool) -> bool:
        """The first host's choice, since all must make the same calls."""
        if len({device.process_index for device in self.devices}) < 2:
            return choice
        return bool(multihost_utils.broadcast_one_to_all(np.int32(choice)))


def _placed(
    placement: Placement,
    function: Callable[..., PyTree],
    static: tuple[tuple[str, object], ...],
    objective: Objective,
    *arguments: PyTree,
) -> Any:
    if not placement.devices:
        return function(objective, *arguments, **dict(static))
    whole: PyTree = PartitionSpec()
    split: PyTree = PartitionSpec(_AXIS)
    rows, members = (whole, PartitionSpec(None, _AXIS)) if placement.pooled else (split, split)
    parts = tuple(Part(split, members) for _ in objective.parts)
    specs = replace(objective, template=whole, parts=parts, held=rows, moving=rows, counts=rows)
    specs = replace(specs, basis=objective.basis and rows)
    others = jax.tree.map(lambda x: rows if x.ndim else whole, arguments)
    return jax.shard_map(
        partial(function, **dict(static)),
        mesh=placement.mesh,
        in_specs=(specs, *others),
        out_specs=rows,
        check_vma=False,
    )(objective, *arguments)
