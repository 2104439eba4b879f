"""Time and memory of a batch job when the series grow tenfold."""

import threading
import time
from typing import Any

import jax
import psutil

from experiments.benchmarks import harness
from experiments.benchmarks.fits import job, simulated


def watched(events: Any) -> tuple[float, int]:
    """The job's seconds, and the most memory that the process held beyond the input."""
    process, finished, peak = psutil.Process(), threading.Event(), 0

    def watch() -> None:
        nonlocal peak
        while not finished.is_set():
            peak = max(peak, process.memory_info().rss)
            time.sleep(0.05)

    watcher = threading.Thread(target=watch)
    watcher.start()
    seconds, _ = job(events)
    finished.set()
    watcher.join()
    return seconds, peak


def main() -> None:
    size = harness.set_up(__doc__)
    large = simulated(size(30_000, 160))
    small, held = large[: len(large) // 10], sum(x.nbytes for x in jax.tree.leaves(large))
    job(small)
    job(large)  # more series make more buckets, and each compiles
    found = [(len(events), *watched(events)) for events in (small, large)]
    harness.section(
        "`scaling`: ten times the series in a job",
        """The series are those of `fits`. Memory is the whole process's peak less the input, and
        includes JAX and its compiled programs.""",
        ["series", "time / the first", "memory beyond the input, GiB"],
        [
            [
                f"{count:,}",
                harness.ratio(seconds / found[0][1], 11 if count > len(small) else None, True),
                f"{(peak - held) / 2**30:.2f}",
            ]
            for count, seconds, peak in found
        ],
    )


if __name__ == "__main__":
    main()
