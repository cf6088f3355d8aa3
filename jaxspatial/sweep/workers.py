"""Running a sweep's tasks here, in local processes, or on Dask. Only the caller writes."""

import itertools
from collections.abc import Generator, Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

from jaxspatial._errors import InputError
from jaxspatial._memory import most_that_fit
from jaxspatial._optional import require
from jaxspatial.cases.registry import DESIGNS
from jaxspatial.mcmc.devices import find_devices
from jaxspatial.sweep.estimators import BuiltIn
from jaxspatial.sweep.spec import Spec
from jaxspatial.sweep.task import Record, Task, failure

Finished = Generator[tuple[str, range, list[Record]], None, None]

_WORTH_STARTING = 300  # fits for each process, which must import and compile for itself
_MOST_UNASKED = 8


def choose_workers(spec: Spec, fits: int, device: Any) -> int:
    """How many processes suit a sweep. One keeps only about one core busy with small fits.

    A user's own functions stay in the caller's process, where their side effects can be seen.
    """
    from joblib import cpu_count

    built_in = all(isinstance(estimator, BuiltIn) for estimator in spec.estimators.values())
    built_in &= all(
        entry.get("simulate", name) in DESIGNS
        for name, entry in spec.description["designs"].items()
    )
    if not built_in or not find_devices(device).is_one_cpu:
        return 1
    return max(1, min(cpu_count(), _MOST_UNASKED, fits // _WORTH_STARTING, most_that_fit(1e9)))


def _labelled(task: Task) -> tuple[str, range, list[Record]]:
    return task.cell.key, task.replications, task()


def run_locally(workers: int, tasks: Iterator[Task]) -> Finished:
    """Each task's cell, replications and records, as it finishes."""
    if workers == 1:
        yield from map(_labelled, tasks)
        return
    from joblib import Parallel, delayed

    pool = Parallel(workers, "loky", return_as="generator_unordered", batch_size=1, max_nbytes=None)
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
