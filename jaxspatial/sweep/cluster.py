"""Running a sweep's tasks on Dask workers. Only the caller writes, so no disk need be shared."""

import itertools
from collections.abc import Generator, Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

from jaxspatial._errors import InputError
from jaxspatial._optional import require
from jaxspatial.inference.devices import find_devices
from jaxspatial.sweep.task import Record, Task, failure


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


def run_on_cluster(
    client: Any, tasks: Iterator[Task]
) -> Generator[tuple[Task, list[Record]], None, None]:
    """Each task with its records, as it finishes. Dask repeats the tasks of a lost worker."""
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
            yield task, records
            top_up()
    finally:
        client.cancel(list(running))
