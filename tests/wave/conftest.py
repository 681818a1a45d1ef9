import jax
import pytest


@pytest.fixture(scope="module")
def quick_compiling():
    """For tiny cases, which spend their time in the compiler."""
    before = jax.config.values["jax_disable_most_optimizations"]
    jax.config.update("jax_disable_most_optimizations", True)
    yield
    jax.config.update("jax_disable_most_optimizations", before)
