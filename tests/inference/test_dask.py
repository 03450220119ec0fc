import os
import signal
import time
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import joblib
import numpy as np
import pytest

import mtereg as mr
from mtereg.inference.parallel import parallel_map

dask = pytest.importorskip("dask")
distributed = pytest.importorskip("distributed")

PATIENCE = 120  # seconds; reached only when something is broken


@pytest.fixture
def on_dask(cluster_client):
    cluster_client.wait_for_workers(2, timeout=PATIENCE)
    return partial(
        joblib.parallel_config, "dask", client=cluster_client, wait_for_workers_timeout=PATIENCE
    )


def test_each_worker_opens_the_data_once(on_dask, tmp_path, capsys):
    log = tmp_path / "log"

    def note(word):
        with open(log, "a") as file:
            file.write(f"{word}-{os.getpid()}\n")

    class Witness:
        def __reduce__(self):
            note("packed")
            return note, ("opened",)

    def task(witness, data, item):
        return os.getpid(), data[item]

    with on_dask():
        work = partial(task, Witness(), np.arange(1e5))
        workers, values = zip(*parallel_map(work, range(220), progress=True), strict=True)
    assert values == tuple(range(220))
    assert os.getpid() not in workers
    expected = [f"opened-{pid}" for pid in set(workers)] + [f"packed-{os.getpid()}"]
    assert sorted(log.read_text().split()) == sorted(expected)
    assert "220/220" in capsys.readouterr().err


def test_a_bootstrap_of_mte_equals_the_serial_one(on_dask):
    model = mr.MTE("y ~ d | x | z", mr.simulate.roy(1000).data)
    with on_dask():
        spread = model.fit(vcov="bootstrap", reps=10)
    np.testing.assert_array_equal(spread.effects(), model.fit(vcov="bootstrap", reps=10).effects())


def test_a_transfer_that_breaks_is_tried_again(on_dask, cluster_client, monkeypatch):
    scatter, faults = cluster_client.scatter, [distributed.comm.CommClosedError()]

    def break_once(*args, **kwargs):
        if faults:
            raise faults.pop()
        return scatter(*args, **kwargs)

    monkeypatch.setattr(cluster_client, "scatter", break_once)
    with on_dask():
        assert parallel_map(abs, [-1, -2]) == [1, 2]
    assert not faults


def test_a_workers_error_reaches_the_caller(on_dask):
    def refuse(_):
        raise mr.DataError("No variation.")

    with on_dask(), pytest.raises(mr.DataError, match="No variation"):
        parallel_map(refuse, range(4))


@pytest.mark.skipif(os.name == "nt", reason="needs POSIX signals")
@pytest.mark.parametrize("stopped", [1, 2], ids=["one worker", "every copy of the data"])
def test_draws_equal_the_serial_runs_when_workers_stop_midway(on_dask, tmp_path, stopped):
    data = np.random.default_rng(0).normal(size=(20_001, 3))

    def draw(number):
        return np.random.default_rng(number).exponential(size=len(data)) @ data

    def gated_draw(number):
        """Each worker finishes five draws, and waits in its sixth until the gate opens."""
        (tmp_path / f"{os.getpid()}.{number}.began").touch()
        if len(list(tmp_path.glob(f"{os.getpid()}.*.began"))) > 5:
            (tmp_path / f"{os.getpid()}.waits").touch()
            wait_until((tmp_path / "gate").exists)
        return draw(number)

    def wait_until(condition):
        deadline = time.monotonic() + PATIENCE
        while not condition():
            assert time.monotonic() < deadline
            time.sleep(0.01)

    def stop_workers():
        try:
            wait_until(lambda: len(list(tmp_path.glob("*.waits"))) == 2)
            for path in list(tmp_path.glob("*.waits"))[:stopped]:
                os.kill(int(path.stem), signal.SIGKILL)
        finally:
            (tmp_path / "gate").touch()

    with ThreadPoolExecutor(1) as background, on_dask():
        stopping = background.submit(stop_workers)
        values = parallel_map(gated_draw, range(40))
        stopping.result()
    np.testing.assert_array_equal(values, parallel_map(draw, range(40), n_jobs=1))
    assert len(list(tmp_path.glob("*.began"))) >= 40 + stopped  # the lost draws ran again
