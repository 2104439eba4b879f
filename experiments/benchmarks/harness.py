"""Timing that is fair on a noisy machine, and the table it ends in."""

import argparse
import platform
import textwrap
import time
from collections.abc import Callable
from importlib.metadata import version
from pathlib import Path
from typing import Any

import jax
import numpy as np
from jax.sharding import NamedSharding, PartitionSpec

import jfilter as jf
from calibration.jobs import devices
from calibration.report.summary import columns

CORES = devices.cores()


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
    text = textwrap.fill(" ".join(method.split()), 100, break_on_hyphens=False)
    print(f"### {title}\n\n{text}\n\n{table}\n", flush=True)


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


def on_all_devices(function: Callable[..., Any], model: Any, data: Any) -> Callable[[], Any]:
    """`function(model, data)` with the series split over the devices; results come per device."""
    mesh = jax.make_mesh((jax.device_count(),), ("series",))
    split = PartitionSpec("series")
    data = jax.device_put(data, NamedSharding(mesh, split))
    stacked = lambda m, d: jax.tree.map(lambda x: x[None], function(m, d))  # noqa: E731
    specs = {"in_specs": (PartitionSpec(), split), "out_specs": split}
    compiled = jax.jit(jax.shard_map(stacked, mesh=mesh, check_vma=False, **specs))  # type: ignore[call-overload]
    return lambda: compiled(model, data)


def on_one_device(function: Callable[..., Any], model: Any, data: Any) -> Callable[[], Any]:
    compiled, data = jax.jit(function), jax.device_put(data)
    return lambda: compiled(model, data)


def value_and_gradient(model: jf.Model, data: Any) -> Any:
    return jax.value_and_grad(lambda m: jf.log_likelihood(m, data).sum())(model)


def race(
    runs: dict[str, Callable[[], Any]], rounds: int, events: int
) -> tuple[dict[str, float], dict[str, Any]]:
    """Best time and result of each run. Runs take turns, so that drift hits all alike."""
    first, best, results = {}, dict.fromkeys(runs, np.inf), {}
    for turn in range(rounds + 1):
        for name, run in runs.items():
            time.sleep(0.05)  # lets the last run's worker threads stop spinning
            began = time.perf_counter()
            results[name] = jax.block_until_ready(run())
            if turn:
                best[name] = min(best[name], time.perf_counter() - began)
            else:
                first[name] = time.perf_counter() - began
    rows = [[name, f"{best[name] / events * 1e9:.1f}", f"{first[name]:.1f}"] for name in runs]
    print("\n".join(columns([["", "ns per event", "first call, s"], *rows])))
    return best, jax.device_get(results)
