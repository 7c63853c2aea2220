import gc
import os
from importlib.metadata import version

# Tests run side by side, and BLAS threads that spin would starve the others.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
os.environ.setdefault("MPLBACKEND", "Agg")

# Most of the tests' time is compiling, and these settings shorten it. `.ci/run` sets XLA_FLAGS to nothing
# for the manual and the tests marked `across_versions`, so that those meet the compiler as users do.
QUICK_COMPILER = ["--xla_backend_optimization_level=1", "--xla_cpu_parallel_codegen_split_count=1"]
if version("jaxlib").startswith("0.10."):  # Later releases may not know this flag, and abort on it.
    QUICK_COMPILER.append("--xla_cpu_use_fusion_emitters=false")
if "XLA_FLAGS" not in os.environ:
    os.environ |= {"XLA_FLAGS": " ".join(QUICK_COMPILER), "JAX_DISABLE_MOST_OPTIMIZATIONS": "1"}
# Lowering would otherwise write a traceback for each operation, which only a profiler reads.
os.environ.setdefault("JAX_TRACEBACK_IN_LOCATIONS_LIMIT", "0")

# Tracing makes millions of small objects, which the collector would walk again and again.
gc.set_threshold(100_000, 20, 100)

import jax  # noqa: E402
import pytest  # noqa: E402


def pytest_sessionfinish():
    """After one collection, spares pytest and Python ten more walks over everything that JAX has kept."""
    gc.collect()
    gc.freeze()


@pytest.fixture(params=["float32", "float64"])
def precision(request):
    """Runs a test of the numerical core in both floating-point types."""
    with jax.enable_x64(request.param == "float64"):
        yield request.param


@pytest.fixture
def optimised():
    """For a test that runs for longer than it compiles."""
    before = jax.config.read("jax_disable_most_optimizations")
    jax.config.update("jax_disable_most_optimizations", False)
    yield
    jax.config.update("jax_disable_most_optimizations", before)


@pytest.fixture
def key():
    return jax.random.key(0)
