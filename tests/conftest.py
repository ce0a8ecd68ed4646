import collections
import gc
import json
import os
import shlex
import shutil
import signal
import tempfile
from dataclasses import dataclass
from importlib import metadata
from pathlib import Path

import pytest
from hypothesis import settings

os.environ["JAX_NUMPY_RANK_PROMOTION"] = "raise"
os.environ["MPLBACKEND"] = "Agg"
# The problems here are small, so the time goes into compiling, collecting garbage and waking threads.
QUICK_COMPILING = "--xla_backend_optimization_level=1 --xla_cpu_parallel_codegen_split_count=1"
if metadata.version("jaxlib").startswith("0.10."):  # XLA aborts on a flag that it no longer knows.
    QUICK_COMPILING += " --xla_cpu_use_fusion_emitters=false"
os.environ.setdefault("XLA_FLAGS", QUICK_COMPILING)
os.environ.setdefault("JAX_TRACEBACK_IN_LOCATIONS_LIMIT", "0")
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
COMPUTING = ("analysis", "catalogue", "continuation", "equilibria")
COMPILER = os.environ.get("CC") or shutil.which("cc")
gc.set_threshold(100_000)
# A shell's background jobs ignore Ctrl-C, and would pass that on to the processes that tests interrupt.
signal.signal(signal.SIGINT, signal.default_int_handler)

settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=50)
settings.load_profile("seeded")


def pytest_configure(config):
    """One empty cache for the whole session, shared by its workers and their child processes."""
    if not hasattr(config, "workerinput"):
        folder = tempfile.mkdtemp(prefix="rdsim-tests-")
        config.add_cleanup(lambda: shutil.rmtree(folder, ignore_errors=True))
        os.environ["RDSIM_CACHE_DIR"] = folder


def pytest_addoption(parser):
    parser.addoption(
        "--all", action="store_true", help="also run the cases that `sampled` and `exhaustive` leave out"
    )


def pytest_collection_modifyitems(config, items):
    if config.getoption("--all"):
        return
    seen, kept, left = collections.Counter(), [], []
    for item in items:
        sampled, key = item.get_closest_marker("sampled"), item.nodeid.partition("[")[0]
        spared = item.get_closest_marker("exhaustive") or (sampled and seen[key] % sampled.args[0])
        (left if spared else kept).append(item)
        seen[key] += 1
    config.hook.pytest_deselected(items=left)
    items[:] = kept


@pytest.hookimpl(tryfirst=True)
def pytest_runtest_setup(item):
    """Compiling takes half as long with less optimisation, in XLA and in C. Tests that compute for long keep more."""
    import jax

    folder = item.path.parent.name
    computes = item.get_closest_marker("optimised") or folder in COMPUTING
    quick = os.environ["XLA_FLAGS"] == QUICK_COMPILING and not computes
    jax.config.update("jax_disable_most_optimizations", quick)
    os.environ["JAX_DISABLE_MOST_OPTIMIZATIONS"] = str(int(quick))
    if COMPILER:
        wrapper = Path(__file__).with_name("quick-cc")
        os.environ["CC"] = (
            f"{shlex.quote(str(wrapper))} {COMPILER}" if quick and folder != "kernels" else COMPILER
        )


@dataclass
class Outcome:
    code: int
    out: str
    err: str

    @property
    def json(self):
        assert self.code == 0, self.err
        return json.loads(self.out)


@pytest.fixture
def cli(capsys, tmp_path, monkeypatch):
    """Runs a command line in this process, in an empty folder."""
    from rdsim._cli import execute

    monkeypatch.chdir(tmp_path)

    def call(*arguments):
        code = execute([str(argument) for argument in arguments])
        return Outcome(code, *capsys.readouterr())

    return call


@pytest.fixture
def x64():
    """Float64 for tests of array-level code, which follows the dtype of its inputs."""
    import jax

    with jax.enable_x64():
        yield
