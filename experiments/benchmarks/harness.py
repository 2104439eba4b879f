"""Timing that is fair on a noisy machine, and the table it ends in."""

import argparse
import platform
import sys
import textwrap
import time
from collections.abc import Callable, Mapping
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from importlib.metadata import version
from multiprocessing import get_context
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

import jfilter as jf
from calibration.jobs import devices

CORES = devices.cores()
_TURN, _ALL_TURNS = 0.25, 6.0  # least seconds of one turn, and of a race for each run in it


def set_up(description: str | None = None) -> Callable[[int, int], int]:
    """float64, and one CPU device per core. Returns a choice between a full and a quick size."""
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--quick", action="store_true", help="small sizes, to check that it runs")
    quick = parser.parse_args().quick
    jax.config.update("jax_enable_x64", True)
    devices.prepare()
    return lambda full, small: small if quick else full


def section(title: str, method: str, header: list[str], rows: list[list[Any]]) -> None:
    """Print a part of the page of benchmarks."""
    lines = [header, ["---"] * len(header), *rows]
    table = "\n".join(f"| {' | '.join(map(str, line))} |" for line in lines)
    print(f"### {title}\n\n{wrapped(method)}\n\n{table}\n", flush=True)


def wrapped(text: str) -> str:
    return textwrap.fill(" ".join(text.split()), 100, break_on_hyphens=False)


def describe(*peers: str) -> str:
    info = Path("/proc/cpuinfo")
    lines = info.read_text().splitlines() if info.exists() else []
    names = [line.split(":")[1].strip() for line in lines if line.startswith("model name")]
    versions = ", ".join(f"{name} {version(name)}" for name in ("jax", *peers))
    processor = names[0] if names else platform.processor()
    return f"{processor}, {CORES} cores, device {jax.devices()[0].device_kind}; {versions}"


def first_events(model: jf.Model, series: int, events: int, end: float) -> np.ndarray:
    """[series, events + 1] simulated times; the last of each row ends its window."""
    rows = jf.simulate(model, jax.random.key(0), end=end, paths=series + series // 4 + 8)
    long = [row[: events + 1] for row in rows.observations.event_times() if len(row) > events]
    return np.array(long)[np.arange(series)]


def on_all_devices(
    function: Callable[..., Any], model: Any, data: Any, own: bool = False
) -> Callable[[], Any]:
    """`function(model, data)` with the series split over the devices; results come per device.

    With `own`, the model has a row of parameters for each series.
    """
    mesh = Mesh(np.array(jax.devices()[: len(data)]), ("series",))
    specs = PartitionSpec("series") if own else PartitionSpec(), PartitionSpec("series")
    placed = [
        jax.device_put(x, NamedSharding(mesh, s)) for x, s in zip((model, data), specs, strict=True)
    ]
    stacked = lambda m, d: jax.tree.map(lambda x: x[None], function(m, d))  # noqa: E731
    sharded = jax.shard_map(stacked, mesh=mesh, in_specs=specs, out_specs=specs[1], check_vma=False)
    return partial(jax.jit(sharded), *placed)


def value_and_gradient(model: jf.Model, data: Any) -> Any:
    return jax.value_and_grad(lambda m: jf.log_likelihood(m, data).sum())(model)


class Timing(NamedTuple):
    seconds: float  # the best of the rounds
    first: float  # of the call that compiles
    result: Any


def race(runs: Mapping[str, Callable[[], Any]]) -> dict[str, Timing]:
    """Runs take turns, so that drift hits all alike, and for long enough to meet a quiet moment."""
    found = {}
    for name, run in runs.items():
        began = time.perf_counter()
        result = jax.device_get(run())
        found[name] = Timing(np.inf, time.perf_counter() - began, result)
    rounds, least = (1, 0) if "--quick" in sys.argv else (3, _ALL_TURNS * len(runs))
    end = time.perf_counter() + least
    while rounds > 0 or time.perf_counter() < end:
        rounds -= 1
        for name, run in runs.items():
            time.sleep(0.05)  # lets the last run's worker threads stop spinning
            turn = time.perf_counter()
            while (began := time.perf_counter()) < turn + _TURN:
                jax.block_until_ready(run())
                seconds = min(found[name].seconds, time.perf_counter() - began)
                found[name] = found[name]._replace(seconds=seconds)
    return found


def fresh(function: Callable[..., Any], *arguments: Any) -> Any:
    """Its result in a new process, set up as this one is."""
    with ProcessPoolExecutor(1, get_context("spawn"), set_up) as process:
        return process.submit(function, *arguments).result()


def peak_memory() -> int:
    """Bytes. A process inherits its parent's peak, so the parent should do nothing large."""
    import resource  # not on Windows, where the other benchmarks still run

    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (sys.platform == "darwin" or 1024)


def ratio(value: float, target: float | None = None, at_most: bool = False) -> str:
    """A figure, with its target and whether it is met."""
    text = f"{value:,.0f}" if value >= 30 else f"{value:.{1 + (value < 3)}f}"
    if target is None:
        return text
    met = value <= target if at_most else value >= target
    return f"{text} ({'meets' if met else '**misses**'} {target:g})"
