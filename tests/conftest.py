import gc
import os
import tempfile
from pathlib import Path

import jax
import pytest
from hypothesis import HealthCheck, settings
from threadpoolctl import threadpool_limits

from limitdyn.base.compiling import QUICK
from limitdyn.runs import process  # also loads LAPACK, so that the limit below reaches it

# The tests spend their time compiling, not computing. Processes that they start inherit this.
# The workers fill the cores, so a program gains nothing by being compiled in parts.
_OPTIONS = QUICK.options() | {"xla_cpu_parallel_codegen_split_count": 1}
os.environ.setdefault("XLA_FLAGS", " ".join(f"--{k}={str(v).lower()}" for k, v in _OPTIONS.items()))
process.keep_a_spare_worker()
jax.config.update("jax_enable_x64", True)
jax.config.update("jax_traceback_in_locations_limit", 0)
gc.set_threshold(100_000)  # tracing makes many objects, and few cycles
threadpool_limits(1)  # the test workers already fill the cores

settings.register_profile(
    "seeded",
    derandomize=True,
    database=None,
    deadline=None,
    max_examples=25,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")


def pytest_configure(config):
    """Workers, files and child processes share what any of them has compiled in this run."""
    if "JAX_COMPILATION_CACHE_DIR" not in os.environ:
        folder = tempfile.TemporaryDirectory()
        config.add_cleanup(folder.cleanup)
        for name, value in (
            ("compilation_cache_dir", folder.name),
            ("persistent_cache_min_compile_time_secs", 0.1),
        ):
            os.environ[f"JAX_{name.upper()}"] = str(value)
            jax.config.update(f"jax_{name}", value)


SHARED = Path(os.environ.get("LIMITDYN_SHARED", Path(__file__).parents[2] / "shared"))


@pytest.fixture(scope="session")
def shared():
    if not (SHARED / "data").is_dir():
        pytest.skip("the public instances are not beside this checkout (see docs/development.md)")
    return SHARED


@pytest.fixture
def admm_first(monkeypatch):
    """`auto` treats small problems as it does large ones."""
    monkeypatch.setattr("limitdyn.solving.phases._COMPILING", -float("inf"))


@pytest.fixture(scope="module", autouse=True)
def _drop_compiled_code():
    """Each compiled function holds memory mappings, and Linux allows a process only so many."""
    yield
    jax.clear_caches()


@pytest.fixture(scope="session", autouse=True)
def _private_compilation_cache(tmp_path_factory):
    """Commands under test must not write to the user's cache."""
    os.environ["XDG_CACHE_HOME"] = str(tmp_path_factory.mktemp("cache"))
