import os

# Test workers share the cores, and BLAS threads that spin would starve each other.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
os.environ.setdefault("MPLBACKEND", "Agg")

import json
import signal
from pathlib import Path

import jax
import pytest
from hypothesis import settings

settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=40)
settings.load_profile("seeded")
# A run started in the background ignores Ctrl-C, which some tests press.
signal.signal(signal.SIGINT, signal.default_int_handler)


@pytest.fixture(scope="session")
def data_folder():
    """Real data that the project may not ship."""
    if not os.environ.get("JAXSPATIAL_DATA"):
        pytest.skip("JAXSPATIAL_DATA is not set to the folder of reference data")
    return Path(os.environ["JAXSPATIAL_DATA"])


@pytest.fixture(scope="session")
def reference_folder(data_folder):
    folder = data_folder.parent / "reference"
    if not folder.is_dir():
        pytest.skip("there is no folder of peers' results beside JAXSPATIAL_DATA")
    return folder


@pytest.fixture(scope="session")
def reference(reference_folder):
    """Results from R and spreg."""
    return json.loads((reference_folder / "values.json").read_text())


@pytest.fixture
def x64():
    with jax.enable_x64(True):
        yield


@pytest.fixture
def compilations():
    """A list that grows by one for each program that XLA compiles during the test."""
    seen = []

    def listen(event, duration, **details):
        if event.endswith("backend_compile_duration"):
            seen.append(details)

    jax.monitoring.register_event_duration_secs_listener(listen)
    yield seen
    jax.monitoring.unregister_event_duration_listener(listen)
