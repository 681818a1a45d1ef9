"""Two real processes on loopback."""

import os
import signal
import socket
import sys
import time
from contextlib import suppress
from pathlib import Path

import numpy as np
import pytest

from tests.cli.children import finish, free_address, srun
from tests.made_line import assert_same, values, write_line

# Many batches, and a checkpoint after each, so that there is a middle to be killed in.
SMALL_BATCHES = (
    "import jimg.runtime.streaming as b, jimg.kirchhoff.operator as k; "
    "b._SAMPLES_EACH, k._SAVE_INTERVAL, k._SAVE_SHARE = 2**12, 0, 1e9"
)
IN_EACH_BATCH = "count = k.unmuted_shares; k.unmuted_shares = lambda *given: {} or count(*given)"


def two_tasks():
    """The variables of srun -n 2 --mpi=pmi2 on one machine, with a port that is free."""
    port = free_address().split(":")[1]
    return [srun(k, PMI_SIZE=2, PMI_RANK=k, JAX_COORDINATOR_PORT=port) for k in (0, 1)]


def listening_hosts():
    """The addresses of this process's listening sockets."""
    for descriptor in map(int, os.listdir("/proc/self/fd")):
        with suppress(OSError), socket.fromfd(descriptor, socket.AF_INET6, socket.SOCK_STREAM) as one:
            if one.getsockopt(socket.SOL_SOCKET, socket.SO_ACCEPTCONN):
                yield one.getsockname()[0].removeprefix("::ffff:")


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="it lists sockets from /proc")
def test_a_job_on_one_machine_listens_on_loopback_only(launch):
    script = (
        "import sys, jimg, numpy; jimg.setup(); from jimg.runtime.processes import summed; "
        "from tests.cli.test_processes import listening_hosts; summed(numpy.ones(1)); "
        "sys.exit(print('hosts:', *listening_hosts(), file=sys.stderr))"
    )
    said = finish([launch(devices=1, first=script, **task) for task in two_tasks()])
    assert [one.split("hosts:")[1].split() for one in said] == [["127.0.0.1"] * 2, ["127.0.0.1"]]


@pytest.mark.slow
def test_a_dead_worker_fails_the_job_and_the_next_run_resumes(pair, cli, tmp_path):
    command = ("migrate", write_line(tmp_path / "line.sgy"), "--velocity", 1900, "-o")
    slowly = f"{SMALL_BATCHES}; import time; {IN_EACH_BATCH.format('time.sleep(0.3)')}"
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
def test_sigterm_to_either_process_saves_the_sum_and_ends_both(launch, cli, tmp_path):
    command = ("migrate", write_line(tmp_path / "line.sgy"), "--velocity", 1900, "-o")
    # No save is due by the clock, and only the second process is signalled, in its first batch.
    signalled = f"{SMALL_BATCHES}; k._SAVE_INTERVAL = 1e9; import jax; " + IN_EACH_BATCH.format(
        "jax.process_index() and s.raise_signal(s.SIGTERM)"
    )
    children = [
        launch(*command, tmp_path / "two.sgy", devices=1, first=signalled, **task) for task in two_tasks()
    ]
    assert [child.wait(timeout=120) for child in children] == [143, 143]
    assert "terminated" in children[0].stderr.read()
    assert sorted(path.name for path in tmp_path.iterdir()) == [".two.sgy.checkpoint", "line.sgy"]
    code, _, said = cli(*command, tmp_path / "two.sgy")
    assert (code, "resuming" in said) == (0, True)
    assert cli(*command, tmp_path / "one.sgy")[0] == 0
    assert_same(values(tmp_path / "two.sgy"), values(tmp_path / "one.sgy"))


def test_sigterm_outside_a_sum_leaves_at_once_and_tidily(cli, tmp_path, monkeypatch):
    line, before = write_line(tmp_path / "line.sgy"), signal.getsignal(signal.SIGTERM)
    monkeypatch.setattr("jimg.io.outputs._publish", lambda *_: signal.raise_signal(signal.SIGTERM))
    assert cli("convert", line, "-o", tmp_path / "copy.sgy")[0] == 143
    assert list(tmp_path.iterdir()) == [line]
    assert signal.getsignal(signal.SIGTERM) == before


@pytest.mark.parametrize("rank", [0, 1])
def test_a_command_that_shares_no_work_waits_for_nobody(cli, tmp_path, monkeypatch, rank):
    line = write_line(tmp_path / "line.sgy")
    monkeypatch.setattr("jimg.runtime.processes._settled", False)
    monkeypatch.setattr("jax.distributed.initialize", lambda *_, **__: pytest.fail("it joined"))
    for name, value in srun(rank).items():
        monkeypatch.setenv(name, value)
    code, printed, _ = cli("info", line)
    assert (code, "525" in printed) == (0, True)
    code, _, said = cli("convert", line, "-o", tmp_path / "copy.sgy")
    assert (code, (tmp_path / "copy.sgy").exists(), "process 0 runs it" in said) == (0, not rank, bool(rank))


@pytest.mark.slow
def test_a_launcher_s_processes_share_an_image(launch, cli, tmp_path):
    line, ranks = write_line(tmp_path / "line.sgy"), two_tasks()
    command = ("image", line, "-o", tmp_path / "two")
    assert "2 processes" in finish([launch(*command, devices=1, **rank) for rank in ranks])[0]
    assert cli("image", line, "-o", tmp_path / "one")[0] == 0
    for name in ("image.sgy", "velocity.sgy", "path_integral.sgy"):
        assert_same(values(tmp_path / "two" / name), values(tmp_path / "one" / name))


@pytest.mark.slow
def test_processes_of_two_devices_sum_a_depth_image_apart(launch, cli, tmp_path):
    """The tables are solved by all four devices; the last batch leaves the second process nothing."""
    command = ("migrate", write_line(tmp_path / "line.sgy"), "--velocity", 1900, "--depth", 400, "-o")
    tasks = two_tasks()
    finish([launch(*command, tmp_path / "two.sgy", devices=2, first=SMALL_BATCHES, **one) for one in tasks])
    assert cli(*command, tmp_path / "one.sgy")[0] == 0
    assert_same(values(tmp_path / "two.sgy"), values(tmp_path / "one.sgy"))


@pytest.mark.slow
def test_operators_and_their_gradients_shard(launch, tmp_path, monkeypatch, quick_compiling):
    from tests.cli.sharded_results import results

    monkeypatch.setenv("JAX_DISABLE_MOST_OPTIMIZATIONS", "1")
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
        ("--coordinator 127.0.0.1:5000", "--processes"),
        ("--processes two", "needs a value"),
    ],
)
def test_an_incomplete_cluster_is_refused(cli, options, words):
    code, _, said = cli("image", "line.sgy", "-o", "out", *options.split())
    assert (code, words in said) == (2, True)


def test_a_process_on_its_own_starts_no_service(cli, tmp_path):
    import jax

    assert cli("info", write_line(tmp_path / "line.sgy"))[0] == 0
    assert not jax.distributed.is_initialized()
