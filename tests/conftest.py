import importlib
import json
import os
from collections import Counter
from pathlib import Path

import dask
import pytest
from hypothesis import HealthCheck, settings
from support import warm

from gpuargo.backends.cuda import device
from gpuargo.resources import reuse_freed_memory

settings.register_profile(
    "seeded", derandomize=True, deadline=None, max_examples=30, database=None, suppress_health_check=list(HealthCheck)
)
settings.load_profile("seeded")
reuse_freed_memory()
os.environ["no_proxy"] = "127.0.0.1,localhost"
os.environ["PYTHONSAFEPATH"] = "1"  # Child processes must find the installed package, not the checkout's folder.


def pytest_collection_modifyitems(items):
    """Files go to the processes whole, so that their fitted runs are shared. The slowest go first."""
    slow = Counter(item.path for item in items if item.get_closest_marker("slow"))
    share = {path: slow[path] / count for path, count in Counter(item.path for item in items).items()}
    items.sort(key=lambda item: -share[item.path])


@pytest.fixture(scope="session", autouse=True)
def _warm_processes():
    warm.start_server()
    importlib.import_module("distributed")  # Otherwise its defaults would be removed with our setting.
    with dask.config.set(warm.FORKED_WORKERS):
        yield


@pytest.fixture(scope="session")
def client():
    """One Dask worker in this process, which sees what a test has patched."""
    from distributed import Client

    from gpuargo.sweep.cluster import LOOPBACK

    options = {"n_workers": 1, "threads_per_worker": 1, "processes": False, "protocol": "tcp", "set_as_default": False}
    with Client(**options, **LOOPBACK) as shared:
        yield shared


@pytest.fixture(scope="session")
def real():
    if not (folder := os.environ.get("GPUARGO_TEST_DATA")):
        pytest.skip("needs real data and reference values: set GPUARGO_TEST_DATA")
    return Path(folder).resolve()


@pytest.fixture(scope="session")
def oracle(real):
    return json.loads((real / "oracle/oracle.json").read_text())


def pytest_runtest_setup(item):
    if item.get_closest_marker("gpu"):
        try:
            device.probe()
        except device.NoDevice as reason:
            pytest.skip(f"needs a CUDA device: {reason}")


@pytest.fixture(params=["numpy", "cpu", pytest.param("cuda", marks=pytest.mark.gpu)])
def backend(request):
    return request.param


@pytest.fixture(params=["cpu", pytest.param("cuda", marks=pytest.mark.gpu)])
def fast_backend(request):
    return request.param
