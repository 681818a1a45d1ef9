import os
import subprocess
import sys

import pytest

from jimg.core.errors import InputError
from jimg.io.outputs import output_file, output_folder

NAMES = ["image.sgy", "run.json"]


def contents(folder):
    return {str(path.relative_to(folder)): path.is_file() and path.read_text() for path in folder.rglob("*")}


def produce(path, text, names=NAMES, **options):
    with output_folder(path, NAMES, **options) as staging:
        for name in names:
            (staging / name).write_text(text)


def test_a_folder_is_replaced_only_on_request_and_keeps_other_files(tmp_path):
    out = tmp_path / "deep" / "out"
    produce(out, "old")
    (out / "mine").write_text("mine")
    with pytest.raises(InputError, match="--overwrite"):
        produce(out, "new")
    produce(out, "new", NAMES[:1], overwrite=True)
    assert contents(out) == {"image.sgy": "new", "mine": "mine"}
    assert os.listdir(tmp_path) == ["deep"]


@pytest.mark.parametrize("error", [KeyboardInterrupt, OSError])
def test_a_failure_leaves_nothing(tmp_path, error):
    with pytest.raises(error), output_folder(tmp_path / "a" / "out", NAMES) as staging:
        (staging / NAMES[0]).write_text("half")
        raise error
    with pytest.raises(error), output_file(tmp_path / "b" / "file") as staged:
        staged.write_text("half")
        raise error
    assert not contents(tmp_path)


@pytest.mark.parametrize("failing", range(4))
def test_a_failure_while_publishing_restores_the_old_result(tmp_path, monkeypatch, failing):
    produce(tmp_path, "old")
    replace, calls = os.replace, iter(range(99))

    def flaky(source, destination):
        if next(calls) == failing:
            raise OSError("no space left")
        replace(source, destination)

    monkeypatch.setattr(os, "replace", flaky)
    with pytest.raises(OSError, match="no space"):
        produce(tmp_path, "new", overwrite=True)
    assert contents(tmp_path) == dict.fromkeys(NAMES, "old")


def test_an_input_is_never_replaced(tmp_path):
    data = tmp_path / "image.sgy"
    data.write_text("data")
    (tmp_path / "soft").symlink_to(data)
    (tmp_path / "hard").hardlink_to(data)
    for output, given in (
        (data, data),
        (tmp_path / "soft", data),
        (tmp_path / "hard", data),
        (data, tmp_path),
        (tmp_path, data),
    ):
        with (
            pytest.raises(InputError, match="an input"),
            output_file(output, inputs=[2000, None, given], overwrite=True),
        ):
            pytest.fail("the work began")
    with pytest.raises(InputError, match="an input"):
        produce(tmp_path, "new", inputs=[str(data)], overwrite=True)


def test_a_store_replaces_a_store_but_no_other_folder(tmp_path):
    for text in ("old", "new"):
        with output_file(tmp_path / "store", overwrite=True) as staged:
            staged.mkdir()
            (staged / "zarr.json").write_text(text)
            (staged / text).write_text(text)
    assert contents(tmp_path / "store") == {"zarr.json": "new", "new": "new"}
    with pytest.raises(InputError, match="other files"), output_file(tmp_path, overwrite=True):
        pytest.fail("the work began")


def test_impossible_outputs_are_found_before_the_work(tmp_path):
    (tmp_path / "file").touch()
    for name, size, cause in (
        ("file/a", 0, "Cannot write"),
        ("a" * 300, 0, "too long"),
        ("a", 10**18, "MB free"),
    ):
        with pytest.raises(InputError, match=cause), output_file(tmp_path / name, size=size):
            pytest.fail("the work began")
    assert os.listdir(tmp_path) == ["file"]


def test_staging_is_cleared_after_a_kill_but_not_under_a_living_run(tmp_path):
    script = (
        "import sys; from jimg.io.outputs import output_folder\n"
        "with output_folder(sys.argv[1], []): print(flush=True); sys.stdin.read()"
    )
    command = [sys.executable, "-c", script, tmp_path / "out"]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as run:
        run.stdout.readline()
        produce(tmp_path / "out", "first")
        assert len(os.listdir(tmp_path)) == 2
        run.kill()
    produce(tmp_path / "out", "second", overwrite=True)
    assert os.listdir(tmp_path) == ["out"]
