"""On a real Dask cluster, with its scheduler and workers on the loopback interface."""

import os
import signal

import pandas as pd
import pytest
from distributed import Client, LocalCluster

import jaxspatial as js

SPEC = {
    "replications": 12,
    "designs": {"lag": {"n": [25, 36]}},
    "estimators": {"bayes": {"model": "SpatialRegression", "sample": {"warmup": 0}}},
}


@pytest.fixture(scope="module")
def cluster():
    options = {"host": "127.0.0.1", "scheduler_port": 0, "dashboard_address": None}
    with LocalCluster(n_workers=2, threads_per_worker=1, **options) as cluster:
        yield cluster


def test_an_address_gives_the_same_table_as_one_process(cluster):
    spread = js.sweep.run(SPEC, client=cluster.scheduler_address, batch=5, progress=False)
    alone = js.sweep.run(SPEC, progress=False)
    pd.testing.assert_frame_equal(spread.table, alone.table, check_exact=True)


@pytest.mark.slow
def test_a_killed_workers_replications_are_run_again(cluster, tmp_path):
    mark, driver = str(tmp_path / "killed"), os.getpid()

    def estimate(sample, seed):
        if os.getpid() != driver and seed % 4 == 0 and not os.path.exists(mark):
            os.mkdir(mark)
            os.kill(os.getpid(), signal.SIGKILL)
        return {"x1": sample.data["y"].cov(sample.data["x1"])}

    spec = SPEC | {"estimators": {"own": estimate}}
    with Client(cluster) as client:
        spread = js.sweep.run(spec, tmp_path / "study", client=client, batch=3, progress=False)
    assert os.path.exists(mark)
    assert spread.missing == spread.table["failed"].sum() == 0
    pd.testing.assert_frame_equal(spread.table, js.sweep.run(spec, progress=False).table)


@pytest.mark.slow
def test_bad_clients_and_devices(cluster):
    with pytest.raises(js.InputError, match="client must be"):
        js.sweep.run(SPEC, client=4)
    with pytest.raises(js.InputError, match="no device 'cpu:99'"):
        js.sweep.run(SPEC, client=cluster.scheduler_address, device="cpu:99")
