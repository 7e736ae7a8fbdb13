import gc
import os
from pathlib import Path

import jax
import pytest
from jax._src import compiler

from jaxvol._util.compat import enable_x64
from jaxvol.kernels.cpu import gate

ROOT = Path(__file__).parents[1]
# Through the environment, the cache also serves the processes that tests start.
CACHE = os.environ.setdefault("JAX_COMPILATION_CACHE_DIR", str(ROOT / ".jax_cache"))
os.environ["XDG_CACHE_HOME"] = CACHE
jax.config.update("jax_compilation_cache_dir", CACHE)
jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.2)
# Most of the suite's time is compiling, and over half of that is LLVM polishing machine code. This
# stops only that: the programs, their rewritten loops and XLA's fusions stay as users get them.
UNOPTIMISED = "jax_disable_most_optimizations"
os.environ[UNOPTIMISED.upper()] = "1"
jax.config.update(UNOPTIMISED, True)
# The workers fill the cores, so the thread pools of BLAS and XLA could only add waiting. The
# package's own threads are not affected.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
os.environ.setdefault("PJRT_NPROC", "1")
# Tracing makes many objects that live long, and each full collection visits them all.
gc.set_threshold(100_000)

# These go first, so that the workers end on short files and finish together.
LONGEST = [
    "test_contract.py",
    "inference/test_devices.py",
    "models/tick_sv/test_model.py",
    "models/tick_sv/live/test_feed.py",
    "models/tick_sv/test_accidents.py",
    "models/tick_sv/regressors/test_regressors.py",
    "cli/test_fit.py",
    "cli/test_watch.py",
    "models/tick_cov/test_model.py",
    "cli/fitting/test_run.py",
    "kernels/cpu/test_gate.py",
    "test_released.py",
]


def pytest_configure(config):
    # xdist would otherwise hand out the files by their number of tests.
    config.option.loadscopereorder = False


@pytest.hookimpl(trylast=True)
def pytest_collection_modifyitems(items):
    ranks = {ROOT / "tests" / name: rank for rank, name in enumerate(LONGEST)}
    items.sort(key=lambda item: ranks.get(item.path, len(ranks)))


@pytest.fixture(scope="session")
def quick_emitters():
    """The option, if this XLA has it, that turns fusions into machine code in a third of the time.

    The package sets it for fits and samplers, but not for its other programs.
    """
    return dict(gate._accepted((("xla_cpu_use_fusion_emitters", False),)))


@pytest.fixture(scope="session", autouse=True)
def compile_quickly(quick_emitters):
    """Use `quick_emitters` except under `optimised`, which could not undo them in XLA_FLAGS."""
    usual = compiler.get_compile_options

    def options(*arguments, env_options_overrides=None, **named):
        if jax.config.values[UNOPTIMISED]:
            env_options_overrides = (env_options_overrides or {}) | quick_emitters
        return usual(*arguments, env_options_overrides=env_options_overrides, **named)

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(compiler, "get_compile_options", options)
        yield


@pytest.fixture(scope="session")
def quick_environment(quick_emitters):
    """The environment for a new process that compiles as most tests do."""
    flags = " ".join(f"--{name}={value}".lower() for name, value in quick_emitters.items())
    return os.environ | {UNOPTIMISED.upper(): "1", "XLA_FLAGS": flags}


@pytest.fixture(scope="module")
def optimised():
    """Compile as users do, for tests of the machine code and those that mostly run it."""
    jax.config.update(UNOPTIMISED, False)
    with pytest.MonkeyPatch.context() as patch:
        patch.delenv(UNOPTIMISED.upper())
        yield
    jax.config.update(UNOPTIMISED, True)


@pytest.fixture(scope="session")
def shared():
    """The folder of real data and R results that lies beside the checkout."""
    folder = ROOT.parent / "shared"
    if not (folder / "data").is_dir():
        reason = "the real data in ../shared are absent"
        if os.environ.get("CI") == "true":
            pytest.fail(reason)
        pytest.skip(reason)
    return folder


@pytest.fixture
def x64():
    """Double precision, for tests that call kernels directly."""
    with enable_x64():
        yield
