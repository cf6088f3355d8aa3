"""Running a sweep's tasks here, in local processes, or on Dask. Only the caller writes."""

import itertools
import os
from collections.abc import Generator, Iterator
from concurrent.futures import FIRST_COMPLETED, wait
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from typing import Any

from jaxspatial._errors import InputError
from jaxspatial._memory import most_that_fit
from jaxspatial._optional import require
from jaxspatial._processes import SHARE_THE_GPU, end_with
from jaxspatial.cases.registry import DESIGNS
from jaxspatial.mcmc.devices import find_devices
from jaxspatial.sweep.estimators import BuiltIn
from jaxspatial.sweep.identity import digest
from jaxspatial.sweep.spec import Spec
from jaxspatial.sweep.task import Record, Task, failure

Finished = Generator[tuple[str, range, list[Record]], None, None]

_WORTH_STARTING = 300  # fits for each process, which must import and compile for itself
_MOST_UNASKED = 8


def _is_built_in(spec: Spec) -> bool:
    built_in = all(isinstance(estimator, BuiltIn) for estimator in spec.estimators.values())
    built_in &= all(
        entry.get("simulate", name) in DESIGNS
        for name, entry in spec.description["designs"].items()
    )
    return built_in


def choose_workers(spec: Spec, fits: int, device: Any) -> int:
    """How many processes suit a sweep. One keeps only about one core busy with small fits.

    A user's own functions stay in the caller's process, where their side effects can be seen.
    """
    from joblib import cpu_count

    devices = find_devices(device)
    if not _is_built_in(spec) or (devices.is_cpu and not devices.is_one_cpu):
        return 1
    most = _MOST_UNASKED if devices.is_cpu else len(devices.members)
    return max(1, min(cpu_count(), most, fits // _WORTH_STARTING, most_that_fit(1e9)))


def _labelled(task: Task) -> tuple[str, range, list[Record]]:
    return task.cell.key, task.replications, task()


def _start_worker(parent: int, code: str) -> None:
    """`code` stands for the user's code. joblib replaces idle workers that started with another."""
    os.environ.update(SHARE_THE_GPU)
    end_with(parent)


def share_out(devices: list[str], workers: int) -> list[list[str]]:
    """Each worker's devices. Two workers have one in common only if there are too few."""
    return [devices[k % len(devices) :: workers] for k in range(workers)]


def _run_by_device(workers: int, tasks: Iterator[Task], devices: list[str]) -> Finished:
    """Each worker keeps to its own devices, and ends with the sweep to give their memory back."""
    from joblib.externals.loky import ProcessPoolExecutor

    env, running = dict(SHARE_THE_GPU), dict[Any, Any]()
    if devices[0].startswith("cpu"):  # their number may have been set in this process alone
        env["JAX_NUM_CPU_DEVICES"] = str(len(find_devices("cpu").members))

    def give_next(pool: Any, own: list[str]) -> None:
        if (task := next(tasks, None)) is not None:
            running[pool.submit(_labelled, replace(task, device=own))] = pool, own

    with ExitStack() as stack:
        for own in share_out(devices, workers):
            pool = ProcessPoolExecutor(1, initializer=end_with, initargs=(os.getpid(),), env=env)
            stack.callback(pool.shutdown, kill_workers=True)
            give_next(pool, own)
        while running:
            for future in wait(running, return_when=FIRST_COMPLETED).done:
                finished = future.result()
                give_next(*running.pop(future))
                yield finished


def run_locally(workers: int, tasks: Iterator[Task], spec: Spec, devices: list[str]) -> Finished:
    """Each task's cell, replications and records, as it finishes."""
    if workers == 1:
        yield from map(_labelled, tasks)
    elif devices != ["cpu:0"]:
        yield from _run_by_device(workers, tasks, devices)
    else:
        from joblib import Parallel, delayed

        # joblib keeps its workers for the next sweep, with the modules that they have imported.
        parts = [spec.description[key] for key in ("designs", "estimators")]
        is_plain = _is_built_in(spec) and not any("formula_names" in x for x in parts[1].values())
        start = os.getpid(), "" if is_plain else digest(parts)
        options = {"batch_size": 1, "max_nbytes": None, "return_as": "generator_unordered"}
        pool = Parallel(workers, "loky", initializer=_start_worker, initargs=start, **options)
        yield from pool(map(delayed(_labelled), tasks))


def _check_device(device: Any) -> None:
    find_devices(device)


@contextmanager
def connected(client: Any, device: Any) -> Iterator[Any]:
    """A client, given one or a scheduler's address, once its workers are known to have `device`."""
    distributed = require("distributed", "dask")
    if not isinstance(client, str | distributed.Client):
        raise InputError(f"client must be a Dask Client or a scheduler's address, not {client!r}.")
    with ExitStack() as stack:
        if isinstance(address := client, str):
            try:
                client = stack.enter_context(distributed.Client(address))
            except (OSError, ValueError) as error:
                raise InputError(f"Cannot reach a Dask scheduler at {address!r}: {error}") from None
        client.run(_check_device, device)
        yield client


def run_on_cluster(client: Any, tasks: Iterator[Task]) -> Finished:
    """The same on a cluster. Dask repeats the tasks of a lost worker."""
    distributed = require("distributed", "dask")
    running: dict[Any, Task] = {}
    finished = distributed.as_completed(loop=client.loop)

    def top_up() -> None:
        room = 2 * sum(client.nthreads().values()) + 2 - len(running)
        for task in itertools.islice(tasks, max(room, 0)):
            running[future := client.submit(Task.__call__, task, pure=False)] = task
            finished.add(future)

    try:
        top_up()
        for future in finished:
            task = running.pop(future)
            try:
                records = future.result()
            except distributed.KilledWorker as error:  # it ended several workers in a row
                records = [
                    failure(r, name, error) for r in task.replications for name in task.estimators
                ]
            yield task.cell.key, task.replications, records
            top_up()
    finally:
        client.cancel(list(running))
