import os

# Test workers share the cores, so threaded BLAS would only slow them down.
for variable in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS"):
    os.environ.setdefault(variable, "1")
os.environ["MPLBACKEND"] = "Agg"

import shutil  # noqa: E402
import subprocess  # noqa: E402
import sys  # noqa: E402
from pathlib import Path  # noqa: E402

import pandas as pd  # noqa: E402
import pytest  # noqa: E402

UNSHIPPED = Path(__file__).resolve().parents[2] / "shared" / "data"


@pytest.fixture(scope="session")
def unshipped_data():
    """Read a data set whose licence keeps it out of the repository, or skip the test."""

    def read(name):
        path = UNSHIPPED / f"{name}.csv"
        if not path.exists():
            reason = f"{path.name} may not be shipped, and is not in ../shared/data"
            if os.environ.get("MTEREG_REQUIRE_SHARED") == "1":
                pytest.fail(reason)
            pytest.skip(reason)
        return pd.read_csv(path)

    return read


@pytest.fixture(scope="module")
def cluster_client(tmp_path_factory):
    """Two worker processes on loopback. A nanny replaces one that stops."""
    dask, distributed = map(pytest.importorskip, ("dask", "distributed"))
    cluster = distributed.LocalCluster(
        n_workers=2,
        threads_per_worker=1,
        processes=True,
        host="127.0.0.1",
        dashboard_address=None,
        scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
        local_directory=str(tmp_path_factory.mktemp("dask")),
        silence_logs=50,
    )
    with (
        # On a busy machine the cluster would give up on a worker that is still restarting.
        dask.config.set({"distributed.deploy.lost-worker-timeout": "1h"}),
        cluster,
        distributed.Client(cluster, timeout=120, set_as_default=False) as client,
    ):
        yield client


@pytest.fixture
def pdflatex(tmp_path):
    """Compile a document; return its log and the text of the PDF."""
    if not (shutil.which("pdflatex") and shutil.which("pdftotext")):
        reason = "pdflatex or pdftotext is not installed"
        if os.environ.get("CI") == "true":
            pytest.fail(reason)
        pytest.skip(reason)

    def compile_(source):
        (tmp_path / "paper.tex").write_text(source, encoding="utf-8")
        command = ["pdflatex", "-interaction=nonstopmode", "-halt-on-error", "paper.tex"]
        done = subprocess.run(command, cwd=tmp_path, capture_output=True, check=False)
        log = done.stdout.decode(errors="replace")
        assert done.returncode == 0, log
        command = ["pdftotext", "-layout", "-enc", "UTF-8", "paper.pdf", "-"]
        text = subprocess.run(command, cwd=tmp_path, capture_output=True, check=True).stdout
        return log, text.decode()

    return compile_


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    if "matplotlib.pyplot" in sys.modules:
        sys.modules["matplotlib.pyplot"].close("all")
