"""Outputs that appear whole or not at all, and never replace an input. Only a job's first process has any."""

import os
import shutil
import sys
import tempfile
import zlib
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path

from jimg.core.errors import InputError
from jimg.core.processes import is_first

_STORE_MARKS = ("zarr.json", ".zgroup", ".zarray")


@contextmanager
def output_file(
    path: str | os.PathLike[str], *, inputs: Iterable[object] = (), overwrite: bool = False, size: int = 0
) -> Iterator[Path]:
    """Yields a path to write a file or a Zarr store at; it becomes `path` if the block ends well.

    Entries of `inputs` that are not existing paths are ignored. `size` is the bytes that must be free.
    """
    target, inputs = _resolved(path), list(inputs)
    if not is_first():
        with tempfile.TemporaryDirectory() as unused:
            yield Path(unused) / target.name
        return
    _check_replaceable(target, inputs, overwrite)
    with _staging(target.parent, target.name, size) as staging:
        yield staging / "new" / target.name
        _check_replaceable(target, inputs, overwrite)
        _publish(staging, target.parent, [target.name])


@contextmanager
def output_folder(
    path: str | os.PathLike[str],
    names: Sequence[str],
    *,
    inputs: Iterable[object] = (),
    overwrite: bool = False,
    size: int = 0,
) -> Iterator[Path]:
    """Yields a folder to write in; its files move to `path` if the block ends well.

    `names` are all that a result can hold, so none of an older result outlives it. Other files are kept.
    """
    target, inputs = _resolved(path), list(inputs)
    if not is_first():
        with tempfile.TemporaryDirectory() as unused:
            yield Path(unused)
        return
    if os.path.exists(target) and not target.is_dir():
        raise InputError(f"{target} is a file, and the output is a folder; choose another name.")
    for name in names:
        _check_replaceable(target / name, inputs, overwrite)
    with _staging(target, target.name, size) as staging:
        yield staging / "new"
        written = sorted({*names, *os.listdir(staging / "new")})
        for name in written:
            _check_replaceable(target / name, inputs, overwrite)
        _publish(staging, target, written)


def _resolved(path: str | os.PathLike[str]) -> Path:
    return Path(os.path.realpath(path))


def _check_replaceable(target: Path, inputs: Sequence[object], overwrite: bool) -> None:
    if not os.path.exists(target):
        return
    for given in inputs:
        if isinstance(given, str | os.PathLike) and os.path.exists(given):
            source = _resolved(given)
            if target.samefile(source) or target in source.parents or target.parent.samefile(source):
                raise InputError(f"Writing {target} would replace an input; choose another output.")
    if target.is_dir():
        if not any(target.iterdir()):
            return
        if not any((target / mark).exists() for mark in _STORE_MARKS):
            raise InputError(f"{target} is a folder with other files in it; choose another name.")
    elif not target.is_file():
        raise InputError(f"{target} is not an ordinary file; choose another name.")
    if not overwrite:
        raise InputError(f"{target} already exists; give --overwrite to replace it, or choose another name.")


@contextmanager
def _staging(folder: Path, name: str, size: int) -> Iterator[Path]:
    """A hidden folder on the disk of `folder`, which need not exist yet, with "new" and "old" in it."""
    home = next(parent for parent in (folder, *folder.parents) if os.path.exists(parent))
    prefix = f".jimg-partial-{zlib.crc32(os.fsencode(name)):08x}-"
    try:
        # The folder may have been made since a killed run staged beside it.
        for place in (home, *home.parents[:2]):
            _remove_abandoned(place, prefix)
        with suppress(FileNotFoundError):
            (home / name).lstat()  # fails on a name that is too long
        staging = Path(tempfile.mkdtemp(prefix=prefix, dir=home))
    except OSError as error:
        raise InputError(f"Cannot write in {home}: {error.strerror}. Choose another output.") from None
    try:
        with _locked(staging):
            free = shutil.disk_usage(staging).free
            if free < max(size, 1):
                raise InputError(
                    f"The output needs {size / 1e6:,.0f} MB but {home} has {free / 1e6:,.0f} MB free; "
                    "make room or choose another disk."
                )
            (staging / "new").mkdir()
            (staging / "old").mkdir()
            yield staging
    finally:
        shutil.rmtree(staging, ignore_errors=True)


@contextmanager
def _locked(folder: Path) -> Iterator[bool]:
    """Whether we hold the folder's lock, which the system releases however its owner ends."""
    if sys.platform == "win32":
        yield False
        return
    import fcntl

    descriptor, held = os.open(folder, os.O_RDONLY), False
    try:
        with suppress(OSError):
            fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
            held = True
        yield held
    finally:
        os.close(descriptor)


def _remove_abandoned(folder: Path, prefix: str) -> None:
    for staging in folder.glob(prefix + "*"):
        # "old" is made under the lock, so a run that is only just starting is left alone.
        with suppress(OSError), _locked(staging) as abandoned:
            if abandoned and (staging / "old").exists():
                shutil.rmtree(staging)


def _publish(staging: Path, folder: Path, names: Sequence[str]) -> None:
    new, old = staging / "new", staging / "old"
    for path in new.iterdir():
        if path.is_file():
            with path.open("rb+") as file:
                os.fsync(file.fileno())
    if not folder.exists():
        folder.parent.mkdir(parents=True, exist_ok=True)
        new.rename(folder)
        return
    arrivals = [(new / name, folder / name) for name in names if (new / name).exists()]
    if len(names) == len(arrivals) == 1 and arrivals[0][0].is_file() and not arrivals[0][1].is_dir():
        os.replace(*arrivals[0])
        return
    # The old result leaves before the new one arrives, so the two are never mixed.
    departures = [(folder / name, old / name) for name in names if os.path.lexists(folder / name)]
    done = []
    try:
        for source, destination in departures + arrivals:
            os.replace(source, destination)
            done.append((destination, source))
    except BaseException:
        for move in reversed(done):
            os.replace(*move)
        raise
