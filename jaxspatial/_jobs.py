"""One-time work on the host: on every core, with a progress bar, and stopped by Ctrl-C."""

import threading
from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any

from jaxspatial._progress import set_up
from jaxspatial._threads import cores

_MOST_THREADS = 4

Job = Iterator[Any]  # a generator that yields after each step, and last yields its result


def run_jobs(what: str, jobs: Sequence[Job], steps: int, threads: int = _MOST_THREADS) -> list[Any]:
    """Each job's result. After an error or Ctrl-C, none goes beyond the step that it is in."""
    stop, threads = threading.Event(), min(threads, _MOST_THREADS, cores(), len(jobs))
    with set_up(what, steps) as advance:

        def finish(job: Job) -> Any:
            result = None
            while not stop.is_set() and (step := next(job, stop)) is not stop:
                result = step
                advance()
            return result

        if threads <= 1:
            return [finish(job) for job in jobs]
        pool = ThreadPoolExecutor(threads)
        try:
            return list(pool.map(finish, jobs))
        finally:
            stop.set()
            pool.shutdown(wait=False, cancel_futures=True)
