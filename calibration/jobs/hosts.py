"""Several processes as one job, through `jax.distributed`."""

import json
import os
import socket
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax.experimental import multihost_utils

from jfilter import InputError

_MESSAGE_BYTES = 2**14
_PATIENCE = 30  # seconds until a silent process counts as dead
_SLURM = ("SLURM_JOB_ID", "SLURM_STEP_NODELIST", "SLURM_PROCID", "SLURM_LOCALID")


def join(coordinator: str | None, processes: int | None, process_id: int | None) -> None:
    """Connect to the other processes: those that the flags name, or the tasks of an `srun`."""
    tasks = int(os.environ.get("SLURM_NTASKS", 1)) * all(name in os.environ for name in _SLURM)
    slurm = tasks > 1 and processes is None and process_id is None
    if jax.distributed.is_initialized() or not (slurm or coordinator or process_id or processes):
        return
    if processes == 1 and not process_id:
        return
    if not slurm and (coordinator is None or processes is None or process_id is None):
        raise InputError("several processes need --coordinator, --processes and --process-id")
    if processes is not None and process_id not in range(processes):
        raise InputError(f"--process-id must be from 0 to {processes - 1}, got {process_id}")
    host, _, port = (coordinator or ":1").rpartition(":")
    if coordinator and not (host and port.isdecimal() and 0 < int(port) < 2**16):
        raise InputError(f"--coordinator must be HOST:PORT, got {coordinator!r}")
    local = host in ("localhost", "[::1]") or host.startswith("127.")
    if local and process_id == 0:
        _check_free(host, int(port))
    # The service would swallow SIGTERM, which is how a scheduler asks a job to stop.
    jax.config.update("jax_enable_preemption_service", False)
    try:
        jax.distributed.initialize(
            coordinator,
            processes,
            process_id,
            cluster_detection_method="slurm" if slurm else "deactivate",
            heartbeat_timeout_seconds=_PATIENCE,
            shutdown_timeout_seconds=_PATIENCE,
            coordinator_bind_address=coordinator if local else None,
        )
    except RuntimeError as error:
        raise InputError(f"cannot join the other processes: {error}") from None


def _check_free(host: str, port: int) -> None:
    """The coordinator crashes on a port that is taken."""
    family = socket.AF_INET6 if host.startswith("[") else socket.AF_INET
    try:
        socket.create_server((host.strip("[]"), port), family=family).close()
    except OSError as error:
        raise InputError(
            f"--coordinator: cannot listen on {host}:{port}: {error.strerror}"
        ) from None


def together(step: Callable[[], object]) -> list[Any]:
    """Run a step on every process, and return all their results. One's error is everyone's."""
    if jax.process_count() == 1:
        return [step()]
    try:
        outcome = {"result": step()}
    except (InputError, OSError) as error:
        outcome = {"error": str(error)[:2000]}
    message = np.frombuffer(json.dumps(outcome).encode().ljust(_MESSAGE_BYTES), np.uint8)
    outcomes = [json.loads(row.tobytes()) for row in multihost_utils.process_allgather(message)]
    for process, outcome in enumerate(outcomes):
        if "error" in outcome:
            raise InputError(f"process {process}: {outcome['error']}")
    return [outcome["result"] for outcome in outcomes]


def leads() -> bool:
    return jax.process_index() == 0
