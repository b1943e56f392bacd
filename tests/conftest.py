import hypothesis
import jax
import pytest

hypothesis.settings.register_profile(
    "quick",
    max_examples=8,
    deadline=None,
    derandomize=True,
    database=None,
    suppress_health_check=list(hypothesis.HealthCheck),
)
hypothesis.settings.load_profile("quick")


@pytest.fixture(autouse=True)
def _x64():
    """Tests run in 64-bit mode. One that needs JAX's default uses `jax.enable_x64(False)`."""
    with jax.enable_x64(True):
        yield


@pytest.fixture
def prompt_progress(monkeypatch):
    """Shows progress bars at once, which otherwise wait until a run has proved long."""
    monkeypatch.setattr("jaxsketch._core.progress._QUIET_SECONDS", 0)


@pytest.fixture
def strict():
    """Forbids implicit dtype and rank promotion."""
    with jax.numpy_dtype_promotion("strict"), jax.numpy_rank_promotion("raise"):
        yield
