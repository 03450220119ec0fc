import pytest

from mtereg.design import cells
from tests.cells.samples import register


@pytest.fixture(autouse=True)
def _small_samples_have_cells(monkeypatch):
    monkeypatch.setattr(cells, "FEWEST_ROWS", 1000)


@pytest.fixture(scope="session")
def people():
    return register()
