"""Two real processes on loopback."""

import time
from pathlib import Path

import numpy as np
import pytest

from tests.cli.children import finish, free_address
from tests.made_line import assert_same, values, write_line

# Many batches, and a checkpoint after each, so that there is a middle to be killed in.
SMALL_BATCHES = (
    "import jimg.core.streaming as b, jimg.kirchhoff.streaming as k; "
    "b._SAMPLES_EACH, k._SAVE_INTERVAL, k._SAVE_SHARE = 2**12, 0, 1e9"
)


@pytest.mark.slow
def test_a_dead_worker_fails_the_job_and_the_next_run_resumes(pair, cli, tmp_path):
    command = ("migrate", write_line(tmp_path / "line.sgy"), "--velocity", 1900, "-o")
    slowly = (
        f"{SMALL_BATCHES}; import time; add = k._add; k._add = lambda *given: time.sleep(0.3) or add(*given)"
    )
    first, second = pair(*command, tmp_path / "two.sgy", first=slowly)
    while first.poll() is None and not list(tmp_path.glob(".*checkpoint/migration*")):
        time.sleep(0.01)
    second.kill()
    assert first.wait(timeout=60) == 1
    assert "run the same command to resume" in first.stderr.read()
    assert not (tmp_path / "two.sgy").exists()
    said = finish(pair(*command, tmp_path / "two.sgy", first=SMALL_BATCHES))
    assert "resuming" in said[0]
    assert "resuming" not in said[1]
    assert cli(*command, tmp_path / "one.sgy")[0] == 0
    assert_same(values(tmp_path / "two.sgy"), values(tmp_path / "one.sgy"))
    assert not list(tmp_path.glob(".*"))


@pytest.mark.slow
def test_a_launcher_s_processes_share_an_image(no_figures, launch, cli, tmp_path):
    line, address = write_line(tmp_path / "line.sgy"), free_address()
    ranks = [{"SLURM_STEP_NUM_TASKS": "2", "SLURM_PROCID": str(k)} for k in (0, 1)]
    command = ("image", line, "-o", tmp_path / "two", "--coordinator", address)
    assert "2 processes" in finish([launch(*command, devices=1, **rank) for rank in ranks])[0]
    assert cli("image", line, "-o", tmp_path / "one")[0] == 0
    for name in ("image.sgy", "velocity.sgy", "path_integral.sgy"):
        assert_same(values(tmp_path / "two" / name), values(tmp_path / "one" / name))


@pytest.mark.slow
def test_operators_and_their_gradients_shard(launch, tmp_path):
    from tests.cli.sharded_results import results

    script, address = Path(__file__).with_name("sharded_results.py"), free_address()
    run = f"import runpy; runpy.run_path({str(script)!r}, run_name='__main__')"
    finish([launch(address, k, tmp_path / f"{k}.npz", devices=1, first=run) for k in (0, 1)])
    for k in (0, 1):
        with np.load(tmp_path / f"{k}.npz") as found:
            for name, expected in results().items():
                assert_same(found[name], expected)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ("--processes 2", "--process"),
        ("--processes 2 --process 2", "from 0"),
        ("--processes 2 --process 0", "--coordinator"),
        ("--processes 2 --process 0 --coordinator nowhere", "HOST:PORT"),
        ("--processes two", "needs a value"),
    ],
)
def test_an_incomplete_cluster_is_refused(cli, options, words):
    code, _, said = cli("info", "line.sgy", *options.split())
    assert (code, words in said) == (2, True)


def test_a_process_on_its_own_starts_no_service(cli, tmp_path):
    import jax

    assert cli("info", write_line(tmp_path / "line.sgy"))[0] == 0
    assert not jax.distributed.is_initialized()
