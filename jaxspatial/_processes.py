"""Child processes: refusing JAX where a fork has broken it, and ending with the parent."""

from __future__ import annotations

import os
import sys
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from jaxspatial._deferred import jax

# Without this, each process that starts JAX would try to take most of a GPU's memory.
SHARE_THE_GPU = {"XLA_PYTHON_CLIENT_PREALLOCATE": "false"}

_FORKED_WITHOUT_EXEC = 0x40  # among a Linux process's flags


def _has_jax_started() -> bool:
    """JAX refuses to change its number of devices once it has started, whoever started it."""
    if "jax" not in sys.modules:
        return False
    count = jax.config.values["jax_num_cpu_devices"]
    try:
        jax.config.update("jax_num_cpu_devices", max(count, 0) + 1)
    except RuntimeError:
        return True
    jax.config.update("jax_num_cpu_devices", count)
    return False


def _was_forked_before_import() -> bool:
    """On Linux: whether this is a fork in which JAX has started, but has none of its threads."""
    try:
        flags = int(Path("/proc/self/stat").read_text().rpartition(")")[2].split()[6])
        if not (flags & _FORKED_WITHOUT_EXEC and _has_jax_started()):
            return False
        names = [path.read_text() for path in Path("/proc/self/task").glob("*/comm")]
    except (OSError, IndexError, ValueError):
        return False
    return not any(name.startswith("tf_") for name in names)


_is_broken = _breaks_children = _was_forked_before_import()


def _before_fork() -> None:
    global _breaks_children
    _breaks_children = _breaks_children or _has_jax_started()


def _in_child() -> None:
    global _is_broken
    _is_broken = _breaks_children


if hasattr(os, "register_at_fork"):
    os.register_at_fork(before=_before_fork, after_in_child=_in_child)


def check_not_forked() -> None:
    """A fork copies JAX's state but not its threads, so JAX would wait for them for ever."""
    if _is_broken:
        raise RuntimeError(
            "This call needs JAX, which would hang here: this process was forked from one that "
            'had already started JAX. Start workers with multiprocessing.get_context("spawn"), '
            "or use joblib."
        )


@contextmanager
def leaving_room_on_gpus() -> Iterator[None]:
    """If JAX starts within this, it takes a GPU's memory only as needed, unless told otherwise."""
    added = {name: value for name, value in SHARE_THE_GPU.items() if name not in os.environ}
    os.environ.update(added)
    try:
        yield
    finally:
        for name in added:
            os.environ.pop(name, None)


def end_with(parent: int) -> None:
    """End this process within a second of the one that started it. It does nothing on Windows."""

    def watch(first: int) -> None:
        try:
            while os.getppid() == first:
                os.kill(parent, 0)  # sends nothing; fails if the parent went before this began
                time.sleep(0.5)
        finally:
            os._exit(1)

    if os.name == "posix":
        threading.Thread(target=watch, args=(os.getppid(),), daemon=True).start()
