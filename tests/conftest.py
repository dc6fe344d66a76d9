"""Float64, and one cache of compiled kernels for the whole run."""

import gc
import os
import shlex
import shutil
import tempfile
from pathlib import Path

import hypothesis
import jax
import pytest

from alleejax._batching.executables import _CPU_OPTIONS, ask_for_native_loops
from alleejax.cli import main

jax.config.update("jax_enable_x64", True)
os.environ["MPLBACKEND"] = "agg"
# The workers inherit this. BLAS's idle threads spin, and would take the other worker's core.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
# Nearly all of the tests' time is compilation, which these flags halve.
_QUICKLY = "--xla_backend_optimization_level=0 --xla_cpu_parallel_codegen_split_count=1"
_QUICKLY += " --xla_cpu_use_fusion_emitters=false" * (jax.__version_info__ < (0, 11))
os.environ.setdefault("XLA_FLAGS", _QUICKLY)
ask_for_native_loops()
# Tracing makes many objects that stay, which the collector would look through again and again.
gc.set_threshold(50_000, 20, 100)

hypothesis.settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
hypothesis.settings.load_profile("seeded")


def pytest_configure(config):
    """Workers, and the commands that tests start, inherit the cache through the environment."""
    if "JAX_COMPILATION_CACHE_DIR" not in os.environ:
        folder = os.environ["JAX_COMPILATION_CACHE_DIR"] = tempfile.mkdtemp()
        config.add_cleanup(lambda: shutil.rmtree(folder, ignore_errors=True))
    jax.config.update("jax_compilation_cache_dir", os.environ["JAX_COMPILATION_CACHE_DIR"])
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.0)


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    for item in items:
        is_reference = "reference" in item.originalname or item.path.name == "test_schedules.py"
        if is_reference or "optimised" in item.fixturenames:
            item.add_marker("optimised")
    # The longest test goes first, so that no worker is left alone with it at the end.
    items.sort(key=lambda item: item.path.name != "test_sharding.py")


@pytest.hookimpl(optionalhook=True)
def pytest_xdist_make_scheduler(config, log):
    """Neighbouring tests share kernels, so a worker keeps a run of them until another is idle."""
    from xdist.scheduler import WorkStealingScheduling

    return WorkStealingScheduling(config, log)


@pytest.fixture(autouse=True)
def room_for_compiled_programs():
    """Each takes some memory mappings, of which Linux allows a process 65,530."""
    maps = Path("/proc/self/maps")
    if maps.exists() and maps.read_bytes().count(b"\n") > 40_000:
        jax.clear_caches()
        gc.collect()


@pytest.fixture
def command(capsys, tmp_path, monkeypatch):
    """Runs `alleejax …` in an empty folder, and gives its status, output and errors."""
    monkeypatch.chdir(tmp_path)

    def run(line):
        capsys.readouterr()
        with pytest.raises(SystemExit) as end:
            main(shlex.split(line))
        return end.value.code, *capsys.readouterr()

    return run


@pytest.fixture
def optimised(monkeypatch):
    """As users compile it: for a test that depends on that, or that runs for long."""
    monkeypatch.setitem(_CPU_OPTIONS, "xla_backend_optimization_level", 2)


@pytest.fixture
def float32():
    with jax.enable_x64(False):
        yield


@pytest.fixture
def compilations():
    """A list that gains an entry whenever JAX lowers a program."""
    seen = []

    def listen(event, *_, **__):
        if event.endswith("jaxpr_to_mlir_module_duration"):
            seen.append(event)

    jax.monitoring.register_event_duration_secs_listener(listen)
    yield seen
    jax.monitoring.unregister_event_duration_listener(listen)
