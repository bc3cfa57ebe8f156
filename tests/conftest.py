import logging
import os
import tempfile

import jax
import pytest
from click.testing import CliRunner
from hypothesis import HealthCheck, settings

from mpmht_jax.cli import main

# Compiling takes most of the time, and these halve it. Started processes inherit them.
if not os.environ.get("TEST_OPTIMISED"):
    os.environ["JAX_DISABLE_MOST_OPTIMIZATIONS"] = "1"
    jax.config.update("jax_disable_most_optimizations", True)
    if jax.__version_info__ < (0, 11):  # a flag that XLA no longer knows would abort it
        os.environ.setdefault("XLA_FLAGS", "--xla_cpu_use_fusion_emitters=false")

settings.register_profile(
    "project",
    derandomize=True,
    deadline=None,
    database=None,
    max_examples=25,
    suppress_health_check=[HealthCheck.too_slow],
)
settings.load_profile("project")


def pytest_configure(config):
    """All tests, and the commands that they start, share one cache, which is not the user's."""
    if "JAX_COMPILATION_CACHE_DIR" not in os.environ:
        folder = tempfile.TemporaryDirectory(prefix="mpmht-compiled-")
        config.add_cleanup(folder.cleanup)
        os.environ["JAX_COMPILATION_CACHE_DIR"] = folder.name
    # JAX has already read the environment.
    jax.config.update("jax_compilation_cache_dir", os.environ["JAX_COMPILATION_CACHE_DIR"])
    os.environ["JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS"] = "0.1"
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.1)


@pytest.fixture
def optimised():
    """Compile as for a user, whose fused multiply-adds round less."""
    before = jax.config.values["jax_disable_most_optimizations"]
    jax.config.update("jax_disable_most_optimizations", False)
    yield
    jax.config.update("jax_disable_most_optimizations", before)


@pytest.fixture
def mpmht(tmp_path, monkeypatch):
    """Run the command in this process, in an empty folder, and return what it printed."""
    monkeypatch.chdir(tmp_path)
    jax.devices()  # or the command would choose the device count for every later test

    def invoke(*arguments, fails=False):
        result = CliRunner().invoke(main, list(map(str, arguments)), catch_exceptions=False)
        assert (result.exit_code != 0) == fails, result.output
        return result.output

    return invoke


@pytest.fixture
def compilations():
    """Grows by one for each program that is handed to the compiler or found in its cache."""
    seen = []

    class Counter(logging.Handler):
        def emit(self, record):
            if record.getMessage().startswith("Compiling"):
                seen.append(record.getMessage()[:60])

    logger, counter = logging.getLogger("jax"), Counter()
    others, logger.handlers = logger.handlers, [counter]
    with jax.log_compiles():
        yield seen
    logger.handlers = others
