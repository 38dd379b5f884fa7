import jax
import jax.experimental
import pytest

jax.config.update("jax_enable_x64", True)
jax.config.update("jax_num_cpu_devices", 3)


@pytest.fixture(params=["float32", "float64"])
def dtype(request):
    """Runs a test as JAX runs by default, and again with 64 bits enabled."""
    home = jax if hasattr(jax, "enable_x64") else jax.experimental  # Older versions of JAX have it there.
    with home.enable_x64(request.param == "float64"):
        yield request.param


@pytest.fixture(autouse=True, scope="module")
def _free_compiled_programs():
    yield
    jax.clear_caches()
