"""Buckets of similar length, and chunks that fit in memory. Each shape compiles once."""

from typing import Any, NamedTuple, TypeVar

import jax
import numpy as np

from calibration.fitting.method import Method
from jfilter import Model
from jfilter.core.layout import Layout
from jfilter.core.steps import Observations
from jfilter.engines.batches import block_width

_FEWEST_STEPS, _STEP_UNIT = 32, 8
_MOST_PADDING = 4  # times a series' own bucket
# A bucket of its own must save this share of the job's steps, so that the programs, and the memory
# that they hold, do not multiply with the series. The limits are in padded steps that take about as
# long as compiling one program, and all of a bucket's.
_WORTH_A_BUCKET, _LEAST_SAVING, _ENOUGH_SAVING = 0.2, 200_000, 2_000_000
_MOST_SERIES = {"cpu": 1024, "other": 16_384}  # on a device, so that work is committed often
_KEPT_STATES = 12  # copies of the filter's state, per step, that a Hessian holds

Steps = TypeVar("Steps", int, np.ndarray)


class Bucket(NamedTuple):
    steps: int
    series: np.ndarray


def buckets(order: np.ndarray, sizes: np.ndarray) -> list[Bucket]:
    """The series in `order`, which is from long to short, padded to 2^k or 1.5 * 2^k steps."""
    sizes = np.maximum(sizes[order], _FEWEST_STEPS)
    unit = 2 ** (np.floor(np.log2(sizes)).astype(int) - 1)
    steps = -(-sizes // unit) * unit
    worth = np.clip(_WORTH_A_BUCKET * sizes.sum(), _LEAST_SAVING, _ENOUGH_SAVING)
    found: list[Bucket] = []
    for length in np.unique(steps)[::-1].tolist():
        series = order[steps == length]
        longer = found[-1].steps if found else np.inf
        if longer <= _MOST_PADDING * length and len(series) * (longer - length) < worth:
            found[-1] = Bucket(found[-1].steps, np.append(found[-1].series, series))
        else:
            found.append(Bucket(length, series))
    return found


def rounded(steps: Steps) -> Steps:
    return -(-steps // _STEP_UNIT) * _STEP_UNIT


def tight_buckets(order: np.ndarray, sizes: np.ndarray) -> list[Bucket]:
    """The same for windows, most of which are alike: one bucket, as long as the longest.

    Those of half its length or less get another only if that is worth compiling.
    """
    worth = np.clip(_WORTH_A_BUCKET * sizes.sum(), _LEAST_SAVING, _ENOUGH_SAVING)
    found: list[Bucket] = []
    while len(order):
        own = sizes[order]
        steps = rounded(int(own[0]))
        saving = (steps - rounded(own)) * np.arange(len(own), 0, -1)
        parting = (2 * own <= steps) & (saving >= worth) & (steps > _FEWEST_STEPS)
        count = int(np.where(parting, saving, 0).argmax()) or len(order)
        found.append(Bucket(steps, order[:count]))
        order = order[count:]
    return found


def bytes_needed(
    count: int, model: Model, sample: Observations, layout: Layout, method: Method
) -> int:
    """An estimate for `count` series like the one in `sample`, on one device."""
    free, size = len(layout.free), layout.size
    data = 3 * sum(leaf.size for leaf in jax.tree.leaves(sample))
    search = method.starts * ((80 if free <= 8 else 800) * free + 4 * size + 40)
    errors = 4 * size * (size + free)
    lanes = block_width(model, sample, count * max(method.starts, free))
    working = lanes * model.engine.state_size(sample) * sample.steps * _KEPT_STATES
    return 8 * (count * (data + search + errors) + working)


def capacity(wanted: int, budget: float, platform: str, *problem: Any) -> int:
    """Series for one device: a power of two that fits the budget, and no more than it takes."""
    count = min(1 << (wanted - 1).bit_length(), _MOST_SERIES.get(platform, _MOST_SERIES["other"]))
    while count > 1 and bytes_needed(count, *problem) > budget:
        count //= 2
    return count
