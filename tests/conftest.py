import gc
import os
import subprocess
import sys
import tempfile
from pathlib import Path

import jax
import pytest
from hypothesis import settings
from jax._src import compiler

import jimg
from jimg.cli.app import WIDE_VECTORS
from tests.cli.children import free_address

# The tests spend their time in the compiler, so it optimises less, and all processes share its cache.
_FLAGS = "--xla_backend_optimization_level=1 --xla_cpu_parallel_codegen_split_count=1"
os.environ["XLA_FLAGS"] = f"{_FLAGS} {WIDE_VECTORS} {os.environ.get('XLA_FLAGS', '')}"
_CACHE = tempfile.TemporaryDirectory()
_KERNELS = os.environ.setdefault("JAX_COMPILATION_CACHE_DIR", _CACHE.name)
jax.config.update("jax_compilation_cache_dir", _KERNELS)
jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
# Two devices on any machine, so that the sharded code is what gets tested.
jimg.setup(cores=2)
# JAX 0.10 has an older emitter, which is a third quicker to compile and up to five times slower to run.
_OLD_EMITTER = " --xla_cpu_use_fusion_emitters=false" * (jax.__version_info__ < (0, 11))
os.environ["XLA_FLAGS"] += _OLD_EMITTER
# Tracing makes millions of small objects that live on in caches.
gc.set_threshold(200_000, 20, 100)
settings.register_profile("jimg", derandomize=True, deadline=None, max_examples=25, database=None)
settings.load_profile("jimg")


# A worker takes a file at a time, so the longest go first and the shortest last, and both finish together.
_FIRST = (
    "test_manual_commands.py",
    "test_tracing.py",
    "workflows",
    "cli",
    "test_docstrings.py",
    "test_gallery.py",
)
_LAST = ("optimize", "core", "runtime", "io", "signal")


def pytest_collection_modifyitems(items):
    rank = {name: place - len(_FIRST) for place, name in enumerate(_FIRST)} | dict.fromkeys(_LAST, 1)
    items.sort(key=lambda item: rank.get(item.path.name, rank.get(item.path.parent.name, 0)))


@pytest.fixture(scope="session")
def shared_data():
    """The folder of outside test data. Where it is absent its tests skip, or fail if JIMG_DATA names it."""
    folder = Path(os.environ.get("JIMG_DATA", Path(__file__).parents[2] / "shared" / "data"))
    if not folder.is_dir():
        (pytest.fail if "JIMG_DATA" in os.environ else pytest.skip)(
            f"no outside test data at {folder}; set JIMG_DATA to their folder"
        )
    return folder.resolve()


@pytest.fixture
def full_speed(monkeypatch):
    """The emitter that users get, for large cases.

    XLA reads its flags once. With `--xla_flags_reset` it reads them again, but each time lengthens its
    list of disabled passes: no kernel is then found in the cache, and two threads can corrupt the list.
    """
    if not _OLD_EMITTER:
        return
    jax.devices()  # By now this process has read its flags, so only its children see the change.
    monkeypatch.setenv("XLA_FLAGS", os.environ["XLA_FLAGS"].replace(_OLD_EMITTER, ""))
    usual = compiler.get_compile_options

    def with_new_emitter(*given, env_options_overrides=None, **options):
        chosen = {"xla_cpu_use_fusion_emitters": True} | (env_options_overrides or {})
        return usual(*given, env_options_overrides=chosen, **options)

    monkeypatch.setattr(compiler, "get_compile_options", with_new_emitter)


@pytest.fixture
def x64():
    with jax.enable_x64():
        yield


@pytest.fixture
def cli(capsys):
    """Runs the command line in this process; returns the exit code, stdout and stderr."""
    from jimg.cli.app import main

    def run(*arguments):
        code = main([str(argument) for argument in arguments])
        return (code, *capsys.readouterr())

    return run


@pytest.fixture
def launch():
    """Starts the command line as a process of its own, after running the Python in `first`."""
    children = []

    def start(*arguments, devices=2, first="pass", **variables):
        variables |= {"JAX_NUM_CPU_DEVICES": str(devices)}
        # With GLIBC_TUNABLES unset the program would start itself again, and run `first` twice.
        variables |= {"JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0", "GLIBC_TUNABLES": ""}
        # A shell's background job ignores SIGINT, and so would its children.
        script = "import signal as s, jimg.cli.app as a; s.signal(2, s.default_int_handler)"
        script += f"; {first}; exit(a.program())"
        command = [sys.executable, "-c", script, *map(str, arguments)]
        children.append(
            subprocess.Popen(command, env=os.environ | variables, stderr=subprocess.PIPE, text=True)
        )
        return children[-1]

    yield start
    for child in children:
        child.kill()
        child.communicate()


@pytest.fixture
def pair(launch):
    """Starts a command as two processes of one job, on loopback."""

    def start(*arguments, first="pass"):
        cluster = ("--coordinator", free_address(), "--processes", 2)
        return [launch(*arguments, *cluster, "--process", k, devices=1, first=first) for k in (0, 1)]

    return start


@pytest.fixture(scope="module")
def quick_compiling():
    """For tiny cases, which spend their time in the compiler."""
    before = jax.config.values["jax_disable_most_optimizations"]
    jax.config.update("jax_disable_most_optimizations", True)
    yield
    jax.config.update("jax_disable_most_optimizations", before)
