import os

# Tests run side by side, and BLAS threads that spin would starve the others.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
os.environ.setdefault("MPLBACKEND", "Agg")
# Most of the tests' time is compiling. This spares LLVM's slowest passes, and none of XLA's own. `.ci/run` sets the
# variable to nothing for the tests marked `across_versions`.
os.environ.setdefault("XLA_FLAGS", "--xla_backend_optimization_level=1")

import jax  # noqa: E402
import pytest  # noqa: E402


@pytest.fixture(params=["float32", "float64"])
def precision(request):
    """Runs a test of the numerical core in both floating-point types."""
    with jax.enable_x64(request.param == "float64"):
        yield request.param


@pytest.fixture
def key():
    return jax.random.key(0)
