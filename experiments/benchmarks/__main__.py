"""Run the benchmarks on whatever device is present, and write their tables into the manual."""

import argparse
import re
import subprocess
import sys
from pathlib import Path

from experiments.benchmarks import harness

NAMES = ["cir", "chain", "kalman", "bridge", "particle", "structural", "markets", "panel"]
NAMES += ["fits", "scaling", "memory", "command"]
PEERS = "numba", "dynamax", "cuthbert", "statsmodels", "particles", "numpy", "scipy"
PAGE = Path(__file__).parents[2] / "docs" / "benchmarks.md"


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m experiments.benchmarks", description=__doc__)
    parser.add_argument("names", nargs="*", metavar="NAME", help=f"of {', '.join(NAMES)}")
    parser.add_argument("--quick", action="store_true", help="small sizes; writes nothing")
    parser.add_argument("--out", type=Path, default=PAGE, help="the page to update")
    options, failed = parser.parse_args(), []
    if unknown := set(options.names) - set(NAMES):
        parser.error(f"no benchmark {min(unknown)!r}; there are {', '.join(NAMES)}")
    # In a process of its own, since asking for the device would hold its memory.
    code = f"from {harness.__name__} import describe; print(describe(*{PEERS}))"
    machine = subprocess.check_output([sys.executable, "-c", code], text=True).strip()
    for name in options.names or NAMES:
        words = [
            sys.executable,
            "-m",
            f"experiments.benchmarks.{name}",
            *["--quick"] * options.quick,
        ]
        run = subprocess.run(words, stdout=subprocess.PIPE, text=True, check=False)
        print(run.stdout, end="", flush=True)
        if run.returncode:
            failed.append(name)
        elif not options.quick:
            _write(options.out, {name: run.stdout.strip()}, machine)
    sys.exit(f"failed: {', '.join(failed)}" if failed else 0)


def _write(path: Path, tables: dict[str, str], machine: str) -> None:
    """Tables from another machine or other versions are dropped, so that the page has one."""
    text = path.read_text("utf-8") if path.exists() else ""
    head, _, old = text.partition("## Results")
    if machine in " ".join(old.split()):
        found = re.finditer(r"^### `(\w+)`.*?(?=^### |\Z)", old, re.S | re.M)
        tables = {x[1]: x[0].strip() for x in found} | tables
    parts = [harness.wrapped(f"On {machine}."), *(tables[x] for x in NAMES if x in tables)]
    path.write_text(f"{head}## Results\n\n" + "\n\n".join(parts) + "\n", "utf-8")


if __name__ == "__main__":
    main()
