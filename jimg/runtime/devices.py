"""Setting up devices, and spreading work over them."""

import os
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import jax
import numpy as np
from jax.sharding import AxisType, Mesh, NamedSharding, PartitionSpec

from jimg.runtime.compiling import cache_kernels
from jimg.runtime.errors import JimgWarning
from jimg.runtime.processes import is_shared, join

_AXIS = "device"
_SPREAD, _WHOLE = PartitionSpec(_AXIS), PartitionSpec()
# Whether each process works for itself. `jit` compiles anew when it changes.
_apart = jax.make_user_context(False)
_XLA_FLAGS = (
    # Every core is busy as a device already, so kernels are not split over threads.
    "--xla_disable_hlo_passes=cpu-parallel-task-assigner",
    # XLA would abort when one device waits 40 s for another, as in a large or a suspended job.
    "--xla_cpu_collective_call_terminate_timeout_seconds=2000000",
    "--xla_cpu_collective_call_warn_stuck_timeout_seconds=1000000",
    "--xla_cpu_collective_timeout_seconds=2000000",
)


def setup(
    *,
    cores: int | None = None,
    cache: bool = True,
    coordinator: str | None = None,
    processes: int | None = None,
    process: int | None = None,
) -> None:
    """Makes each CPU core a JAX device and keeps compiled kernels on disk, as the command line does.

    Call it before the first JAX computation. Settings already made, in code or in the environment, stay.

    Args:
        cores: The number of CPU devices; by default, one for each core.
        cache: Keep kernels in `~/.cache/jimg`, which each call cuts back to the 1 GiB that was used last.
        coordinator: The first process's "host:port", if several share the work of every operator.
        processes: How many do. Under `srun` or `mpirun` the last three arguments come from the launcher, and
            `processes=1` keeps each process on its own.
        process: This one's number, from 0.

    >>> jimg.setup()
    """
    flags = os.environ.get("XLA_FLAGS", "")
    missing = (flag for flag in _XLA_FLAGS if flag.partition("=")[0] not in flags)
    os.environ["XLA_FLAGS"] = " ".join([flags, *missing]).strip()
    settings = jax.config.values
    unset = settings["jax_num_cpu_devices"] < 0 and "xla_force_host_platform_device_count" not in flags
    if unset if cores is None else cores != settings["jax_num_cpu_devices"]:
        try:
            jax.config.update("jax_num_cpu_devices", cores or usable_cores())
        except RuntimeError:
            message = "JAX has started, so its devices are fixed; call jimg.setup() before any computation."
            warnings.warn(message, JimgWarning, stacklevel=2)
    _spare_threads()
    if cache:
        cache_kernels()
    join(coordinator, processes, process)


def usable_cores() -> int:
    """The number of CPU cores that this process may run on, whatever devices JAX has."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def _spare_threads() -> None:
    """Gives XLA two threads for each device. With one, a loop that runs ahead of the devices can hang.

    Threads that wait for room in a device's queue would leave too few for a collective operation in that
    queue.
    """
    devices = jax.config.values["jax_num_cpu_devices"]
    threads = 2 * (devices if devices > 0 else usable_cores())
    if devices != 1 and threads > usable_cores():
        os.environ.setdefault("PJRT_NPROC", str(threads))


def device_count() -> int:
    """The devices over which work is spread: those of all processes, or within `apart` this one's."""
    return jax.local_device_count() if _apart.value else jax.device_count()


@contextmanager
def apart(tree: Any) -> Iterator[Any]:
    """In this block each process works on its own devices, and waits for no other. Yields `tree` on those."""

    def own(leaf: Any) -> Any:
        if not isinstance(leaf, jax.Array) or leaf.is_fully_addressable:
            return leaf
        copies = [shard.data for shard in leaf.addressable_shards]
        return jax.make_array_from_single_device_arrays(leaf.shape, NamedSharding(_mesh(), _WHOLE), copies)

    with _apart(is_shared()):
        yield jax.tree.map(own, tree) if is_shared() else tree


def sum_processes(own: np.ndarray) -> np.ndarray:
    """The sum of every process's image. Unlike `processes.summed`, no process holds all the terms."""
    if not is_shared():
        return own
    mesh = Mesh(np.array([jax.local_devices(k) for k in range(jax.process_count())]), ("process", _AXIS))
    terms = jax.make_array_from_process_local_data(NamedSharding(mesh, PartitionSpec("process")), own[None])
    return np.asarray(jax.jit(_first_axis_summed, out_shardings=NamedSharding(mesh, _WHOLE))(terms))


def _first_axis_summed(values: jax.Array) -> jax.Array:
    return values.sum(axis=0)


def map_devices(function: Callable[[Any, Any], Any], split: Any, shared: Any) -> Any:
    """`function(part, shared)` on every device at once, with the results stacked along a new first axis.

    Each leaf of `split` has a first axis of length `device_count()`; a device's part lacks that axis.
    """
    return _in_every_process(_mapped(function, split, shared))


def sum_devices(function: Callable[[Any, Any], Any], split: Any, shared: Any) -> Any:
    """`map_devices`, summed over the devices without any of them holding all the terms."""
    return _in_every_process(jax.tree.map(_first_axis_summed, _mapped(function, split, shared)))


def on_all_devices(tree: Any) -> Any:
    """Places host arrays as the results of `sum_devices` are placed, so that a loop on both compiles once."""
    if device_count() == 1:
        return jax.device_put(tree)
    whole = NamedSharding(_mesh(), _WHOLE)
    return jax.tree.map(lambda leaf: jax.make_array_from_callback(leaf.shape, whole, leaf.__getitem__), tree)


def _mesh() -> Mesh:
    devices = jax.local_devices() if _apart.value else jax.devices()
    return Mesh(np.array(devices), (_AXIS,), axis_types=(AxisType.Auto,))


def _in_every_process(result: Any) -> Any:
    """Replicates a result, and so its gradient, since a process can only read arrays that it holds whole."""
    return result if device_count() == jax.local_device_count() else replicated(result)


def replicated(tree: Any) -> Any:
    """Copies the tree to every device. Under `vmap`, XLA's CPU backend fails on a sharded array's FFT."""
    if device_count() == 1:
        return tree
    return jax.lax.with_sharding_constraint(tree, NamedSharding(_mesh(), _WHOLE))


def _mapped(function: Callable[[Any, Any], Any], split: Any, shared: Any) -> Any:
    def on_device(part: Any, shared: Any) -> Any:
        result = function(jax.tree.map(lambda leaf: leaf[0], part), shared)
        return jax.tree.map(lambda leaf: leaf[None], result)

    if device_count() == 1:
        return on_device(split, shared)
    mapped = jax.shard_map(
        on_device, mesh=_mesh(), in_specs=(_SPREAD, _WHOLE), out_specs=_SPREAD, check_vma=False
    )
    return mapped(_in_every_process(split), shared)
