import gc
import os
import signal
from pathlib import Path

import jax
import pytest
from folders import ROOT, SHARED

import jaxisrs as ji

# Compilation is most of the suite's time, so workers and commands under test share one cache.
_CACHE = ROOT / ".cache" / "jax"
_CACHE.mkdir(mode=0o700, parents=True, exist_ok=True)
os.environ["JAX_COMPILATION_CACHE_DIR"] = str(_CACHE)
os.environ["MPLBACKEND"] = "Agg"
jax.config.update("jax_compilation_cache_dir", str(_CACHE))
jax.config.update("jax_enable_x64", True)
# As the commands do, since tracing and lowering are much of the rest.
jax.config.update("jax_traceback_in_locations_limit", 0)
gc.set_threshold(200_000)


# Most tests need no optimized code, and it takes five times as long to compile.
_QUICK = {"JAX_DISABLE_MOST_OPTIMIZATIONS": "1"}
if jax.__version_info__ < (0, 11):  # XLA exits on a flag that it does not know
    # The workers keep every core busy, and a program in one part takes fewer memory maps.
    _FLAGS = " --xla_cpu_use_fusion_emitters=false --xla_cpu_parallel_codegen_split_count=1"
    _QUICK["XLA_FLAGS"] = os.environ.get("XLA_FLAGS", "") + _FLAGS
os.environ.update(_QUICK)
jax.config.update("jax_disable_most_optimizations", True)

_MAPS = Path("/proc/self/maps")


def pytest_configure(config):
    # A shell's background job ignores Ctrl-C, and so would the commands under test.
    signal.signal(signal.SIGINT, signal.default_int_handler)
    ji.enable_cache()  # as every command does, so that no test depends on whether one ran before it
    for category in ("InputWarning", "ValidityWarning"):
        config.addinivalue_line("filterwarnings", f"error::jaxisrs.errors.{category}")
    # Many tests take a flat loss on purpose, since exact answers need one.
    config.addinivalue_line("filterwarnings", "ignore:.*loss_db_km is flat")
    # Files of format 1 could not write -inf in a span, so the stored ones give their dark channels a launch.
    config.addinivalue_line("filterwarnings", "ignore:.*gives a launch to .* dark channel")


@pytest.fixture(scope="session")
def shared():
    if not (SHARED / "reference").is_dir():
        pytest.skip("the reference data is not beside the checkout")
    return SHARED


@pytest.fixture
def optimized(monkeypatch):
    """New programs are optimized, and new processes compile just as a user's do."""
    for name in _QUICK:
        monkeypatch.delenv(name)
    jax.config.update("jax_disable_most_optimizations", False)
    yield
    jax.config.update("jax_disable_most_optimizations", True)


@pytest.fixture(autouse=True)
def room_for_programs():
    """Each compiled program takes memory maps, and XLA aborts at Linux's limit of 65,530."""
    if _MAPS.exists() and _MAPS.read_bytes().count(b"\n") > 30_000:
        jax.clear_caches()
