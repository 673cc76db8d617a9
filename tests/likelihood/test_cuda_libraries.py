"""What can be checked against the real CuPy and dask-cuda without a device."""

import inspect
import io
import re
from types import SimpleNamespace

import pytest
from support import emulator
from support.cases import model, sample

from gpuargo.data.sources import read_points
from gpuargo.likelihood import blocks
from gpuargo.likelihood.backends.cuda import device, fused
from gpuargo.sweep import cluster

cupy = pytest.importorskip("cupy", reason="needs CuPy: install the cuda13 extra")


@pytest.mark.parametrize("arch", ["75", "80", "90", "120"])
def test_nvrtc_compiles_every_kernel_within_its_launch_shape(arch, monkeypatch):
    log = io.StringIO()

    def raw_module(code, options):  # CuPy's own compiler, with the one question to the device answered.
        monkeypatch.setattr(cupy.cuda.compiler, "_get_arch_for_options_for_nvrtc", lambda a: (f"-arch=sm_{a}", "cubin"))
        return cupy.cuda.compiler.compile_using_nvrtc(
            code, (*options, "-ftz=true", "--ptxas-options=-v"), arch, log_stream=log
        )

    monkeypatch.setattr(device, "probe", lambda: SimpleNamespace(cupy=SimpleNamespace(RawModule=raw_module)))
    assert device._module.__wrapped__()[0][:4] == b"\x7fELF"
    reports = dict(re.findall(r"entry function '(\w+)'.*?(\d+ bytes spill stores.*?Used [^\n]+)", log.getvalue(), re.S))
    assert set(reports) == set(emulator.kernel_names(device.source())) and len(reports) == 10
    for name, report in reports.items():
        assert int(re.search(r"Used (\d+) registers", report)[1]) * device.THREADS <= 65_536, name
        assert int(report.split()[0]) <= 512, f"{name} spills"
        assert not re.search(r"[1-9]\d* bytes smem", report), f"{name} has static shared memory that no launch counts"


@pytest.mark.parametrize(("name", "conditioning"), [("m3", "segments"), ("m3", "pointwise"), ("m4", "segments")])
def test_default_blocks_fit_in_shared_memory(name, conditioning):
    (own,) = blocks.build(read_points(sample(name, 12, 60)).sorted(), conditioning, 30, name == "m4")
    plan = model(name)._plan
    problem = SimpleNamespace(size=own.size, given=own.given, layout=plan.layout)
    problem.pull_length = plan.layout.n_features + plan.scalars.size + 2
    assert all(fused.launch_shape(problem, gradient)[1] <= 48 * 1024 for gradient in (False, True))


def declared(function):
    """Parameter names from the signature that Cython writes into a docstring."""
    inside = function.__doc__.split("\n")[0].partition("(")[2].rpartition(")")[0]
    return [part.split("=")[0].split()[-1] for part in inside.split(", ") if part]


def test_the_emulator_has_the_real_signatures_and_constants():
    from cupy_backends.cuda.libs import cublas, cusolver

    fake = emulator.Emulator()
    for real, name in ((cusolver, "dpotrfBatched"), (cublas, "dtrsmBatched"), (cublas, "setPointerMode")):
        assert list(inspect.signature(getattr(fake, name)).parameters) == declared(getattr(real, name))
    assert {name: getattr(cublas, name) for name in emulator.CONSTANTS} == emulator.CONSTANTS
    assert {"code", "options"} <= set(declared(cupy.RawModule))
    assert declared(cupy.RawKernel.__call__)[:4] == ["self", "grid", "block", "args"]
    assert "shared_mem=0" in cupy.RawKernel.__call__.__doc__ and hasattr(cupy.RawModule, "get_function")
    assert hasattr(cupy.cuda.MemoryPool, "free_bytes") and hasattr(cupy.cuda.MemoryPointer, "ptr")

    def exists(stand_in, real):
        for name, value in vars(stand_in).items():
            found = getattr(real, name)
            if isinstance(value, SimpleNamespace):
                exists(value, found)

    exists(fake.modules()["cupy"], cupy)


def test_local_cuda_cluster_gets_arguments_that_it_takes(monkeypatch):
    dask_cuda = pytest.importorskip("dask_cuda", reason="needs dask-cuda: install the cuda13 extra")
    own, seen = inspect.signature(dask_cuda.LocalCUDACluster), {}
    monkeypatch.setattr(dask_cuda, "LocalCUDACluster", lambda **options: seen.update(options))
    cluster._local_cluster("cuda", None, 5)
    passed_on = own.bind(**seen).arguments["kwargs"]
    assert set(passed_on) <= set(inspect.signature(cluster.LocalCluster).parameters)
    assert seen["n_workers"] is None and seen["host"] == "127.0.0.1"
