import gc
import os
from importlib.metadata import version
from pathlib import Path

from calibration.tuning import NATIVE_LOOPS

# The suite's time goes into compiling small programs, which need little optimising.
QUICK = f"--xla_backend_optimization_level=0 {NATIVE_LOOPS}"
if version("jaxlib").startswith("0.10."):  # XLA aborts on a flag that it does not know
    QUICK += " --xla_cpu_use_fusion_emitters=false --xla_cpu_parallel_codegen_split_count=1"
os.environ.setdefault("XLA_FLAGS", QUICK)

import jax
import pytest
from hypothesis import settings

jax.config.update("jax_enable_x64", True)
jax.config.update("jax_traceback_in_locations_limit", 0)
gc.set_threshold(200_000, 50, 100)  # tracing makes many objects that live long
jax.config.update("jax_num_cpu_devices", 4)
jax.config.update("jax_numpy_rank_promotion", "raise")
settings.register_profile("quick", max_examples=25, deadline=None, derandomize=True, database=None)
settings.load_profile("quick")

# `make test` has the contract's plain checks for one model of each engine, and these files.
LEADING = {"cir", "markov", "diffusion", "structural", "yields", "bridge", "state-space"}
QUICK_TESTS = (
    "references/*",
    "observations/*",
    "data/test_read*",
    "engines/test_numerics.py",
    "engines/test_cir_likelihood.py",
    "engines/test_chain.py",
    "engines/test_information.py",
    "pricing/*",
    "fitting/test_peaks.py",
    "cli/test_commands.py",
    "cli/test_[bf]*_commands.py",
    "test_limits.py",
    "test_storage.py",
    "test_docs.py",
    "test_registry.py",
    "release/test_surface.py",
)


@pytest.fixture(scope="session")
def real_data():
    """Finds a public data set, which the project does not ship."""
    default = Path(__file__).parents[2] / "shared" / "data"
    folder = Path(os.environ.get("JFILTER_DATA", default))

    def find(name):
        if not (folder / name).exists():
            pytest.skip(f"needs {name}; set JFILTER_DATA to the folder that holds it")
        return folder / name

    return find


@pytest.fixture(scope="session")
def banks(real_data):
    import calibration

    path = real_data("banklist_2024.csv")
    return calibration.read_events(path, start="2000-10-01", end="2024-06-30")


@pytest.fixture(scope="session")
def coal(real_data):
    import calibration

    return calibration.read_events(real_data("coal.csv"), start=1851, end=1963)


@pytest.fixture(autouse=True)
def release_programs():
    """Each compiled program holds memory maps, and a process may have only so many."""
    yield
    maps = Path("/proc/self/maps")
    if maps.exists() and maps.read_bytes().count(b"\n") > 35_000:
        jax.clear_caches()
        gc.collect()


def _is_quick(item):
    if item.get_closest_marker("slow") or item.get_closest_marker("costly"):
        return False
    if "subject" in item.fixturenames:
        return item.callspec.params["subject"] in LEADING
    return any(map(item.path.match, QUICK_TESTS))


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    for item in items:
        if _is_quick(item):
            item.add_marker(pytest.mark.quick)
        # Tests of one file share compiled programs, so they go to one worker.
        if item.get_closest_marker("xdist_group") is None:
            item.add_marker(pytest.mark.xdist_group(item.path.stem))
