import gc

import jax
import jax.experimental
import pytest

jax.config.update("jax_enable_x64", True)
jax.config.update("jax_num_cpu_devices", 3)
# Tracing makes millions of objects. At Python's usual threshold, looking for cycles among them takes 6% of the run.
gc.set_threshold(100_000)

# These files compute much, or check rounding, and get optimised code. The others mostly compile, and go faster without.
HEAVY = {"awkward", "controls", "devices", "docs", "learned", "notebooks", "regression", "stopping", "tree", "tuning"}
HEAVY |= {"grid", "grid_solution", "learned_parts", "walls", "dates", "jumps", "stationary", "systems", "consumption"}


def is_heavy(path):
    return path.stem.removeprefix("test_") in HEAVY


def pytest_collection_modifyitems(items):
    """The long files start first, so that the workers finish together."""
    items.sort(key=lambda item: not (is_heavy(item.path) or item.path.stem == "test_transforms"))


@pytest.fixture(params=["float32", "float64"])
def dtype(request):
    """Runs a test as JAX runs by default, and again with 64 bits enabled."""
    home = jax if hasattr(jax, "enable_x64") else jax.experimental  # Older versions of JAX have it there.
    with home.enable_x64(request.param == "float64"):
        yield request.param


@pytest.fixture(autouse=True, scope="module")
def _compiled_programs(request):
    jax.config.update("jax_disable_most_optimizations", not is_heavy(request.path))
    yield
    jax.clear_caches()
