import multiprocessing.util

import pytest
from execution.rest_api import Api


@pytest.fixture
def api(monkeypatch, tmp_path):
    """IBM's service. Temporary run folders are made in ``tmp_path / "temporary"``."""
    (tmp_path / "temporary").mkdir()
    # Multiprocessing picks its folder once. Inside a test's, a socket's path would be too long.
    multiprocessing.util.get_temp_dir()
    monkeypatch.setattr("tempfile.tempdir", str(tmp_path / "temporary"))
    # Otherwise the client inspects its call stack for every request.
    monkeypatch.setenv("USAGE_DATA_OPT_OUT", "True")
    server = Api().install(monkeypatch.setattr)
    yield server
    server.close()
