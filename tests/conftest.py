import os
from pathlib import Path

import jax
import pytest
from hypothesis import settings

import jimg

# Two devices on any machine, so that the sharded code is what gets tested.
jimg.setup(cores=2, cache=False)
settings.register_profile("jimg", derandomize=True, deadline=None, max_examples=25, database=None)
settings.load_profile("jimg")


@pytest.fixture(scope="session")
def shared_data():
    """The folder of outside test data; tests that need it skip where it is absent."""
    folder = Path(os.environ.get("JIMG_DATA", Path(__file__).parents[2] / "shared" / "data"))
    if not folder.is_dir():
        pytest.skip(f"no outside test data at {folder}; set JIMG_DATA")
    return folder


@pytest.fixture
def x64():
    with jax.enable_x64():
        yield


@pytest.fixture
def cli(capsys, monkeypatch):
    """Runs the command line in this process; returns the exit code, stdout and stderr."""
    from jimg.cli.app import main

    monkeypatch.setattr("jimg.core.devices._cache_kernels", lambda: None)

    def run(*arguments):
        code = main([str(argument) for argument in arguments])
        return (code, *capsys.readouterr())

    return run
