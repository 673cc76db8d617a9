"""What can be checked against the real CuPy and dask-cuda without a device."""

import functools
import inspect
import io
import os
import re
import subprocess
import sys
from types import SimpleNamespace

import pytest
from support import device_arrays, emulator
from support.cases import WITH_SUPPORT, sample

from gpuargo.backends.cuda import device, fused
from gpuargo.inference.settings import FitSettings, template
from gpuargo.likelihood.vecchia import vecchia
from gpuargo.models.covariance_model import CovarianceModel
from gpuargo.models.family import Sampled
from gpuargo.models.plan import Kind
from gpuargo.models.registry import families
from gpuargo.paper.fitting.composite import composite_blocks
from gpuargo.paper.fitting.sample import Sampler
from gpuargo.store.sources import read_points

cupy = pytest.importorskip("cupy", reason="needs CuPy: install the cuda13 extra")
SHARED_KB = {"80": 164, "90": 228}  # of a multiprocessor, which also has 65,536 registers and 2,048 threads


@functools.cache
def compiled(variant, arch):
    """Each kernel's registers and spilled bytes, by CuPy's own compiler, told the architecture."""
    log = io.StringIO()

    def raw_module(code, options):
        flags = (*options, "-ftz=true", "--ptxas-options=-v")
        return cupy.cuda.compiler.compile_using_nvrtc(code, flags, arch, log_stream=log)

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(cupy.cuda.compiler, "_get_arch_for_options_for_nvrtc", lambda a: (f"-arch=sm_{a}", "cubin"))
        patch.setattr(device, "probe", lambda: SimpleNamespace(cupy=SimpleNamespace(RawModule=raw_module)))
        assert device.module.__wrapped__(variant)[0][:4] == b"\x7fELF"
    assert not re.search(r"[1-9]\d* bytes smem", log.getvalue()), "static shared memory, which no launch counts"
    found = re.findall(
        r"entry function '(\w+)'.*?(\d+) bytes spill stores.*?Used (\d+) registers", log.getvalue(), re.S
    )
    return {name: (int(registers), int(spilled)) for name, spilled, registers in found}


@pytest.mark.parametrize("arch", ["75", "80", "90", "120"])
def test_nvrtc_compiles_every_kernel_and_kind_within_its_launch_shape(arch):
    variant = device.Variant(2, frozenset(Kind))
    reports = compiled(variant, arch)
    assert set(reports) == set(emulator.kernel_names(device.source(variant))) and len(reports) >= 12
    for name, (registers, spilled) in reports.items():
        assert registers * device.THREADS <= 65_536 and spilled <= 512, name


@pytest.mark.parametrize("arch", SHARED_KB)
@pytest.mark.parametrize("name", ["m3", "m5"])
def test_no_kernel_spills(name, arch):
    reports = compiled(device.Variant.of(template(families()[name], FitSettings()).plan.layout), arch)
    assert {kernel: spilled for kernel, (_, spilled) in reports.items() if spilled} == {}


def occupancy(registers, shared_bytes, arch):
    """Registers are given out in eights, and CUDA keeps 1 kB of shared memory for each thread block."""
    by_registers = 65_536 // (-(-registers // 8) * 8 * device.THREADS)
    by_memory = SHARED_KB[arch] * 1024 // (-(-shared_bytes // 128) * 128 + 1024)
    return min(by_registers, by_memory, 16) * device.THREADS / 2048


def default_blocks(family):
    likelihood = vecchia(read_points(sample("m4", 60, 60)), backend="cpu")
    parts = likelihood.blocks(family.space_time)
    model = CovarianceModel.of(family.first_guess(likelihood.points, FitSettings()))
    if isinstance(family.composite, Sampled):
        parts = parts + Sampler(likelihood.points).sample().parts
    elif family.composite:
        parts = parts + composite_blocks(likelihood, model, family.composite)
    return parts


@pytest.mark.parametrize("arch", SHARED_KB)
@pytest.mark.parametrize("name", ["m1", "m2", "m3", "m4", "m6"])
def test_fused_kernels_fill_a_quarter_of_a_multiprocessor_without_spills(name, arch):
    family = families()[name]
    layout = template(family, FitSettings()).plan.layout
    reports = compiled(device.Variant.of(layout), arch)
    for part in default_blocks(family):
        for kernel, gradient in (("fused_densities", False), ("fused_scores", True)):
            registers, spilled = reports[kernel]
            shared_bytes = fused.launch_shape(layout, part.size, part.given, gradient).shared_bytes
            print(name, arch, part.size, kernel, registers, shared_bytes, occupancy(registers, shared_bytes, arch))
            assert spilled == 0 and occupancy(registers, shared_bytes, arch) >= 0.25


def test_the_papers_blocks_fit_in_shared_memory():
    assert fused.launch_shape(template(families()["m3"], FitSettings()).plan.layout, 31, 30, True)


def test_doctor_finds_the_device_through_the_real_cupy_and_its_libraries():
    command = [sys.executable, "-m", "support.driver_answers", "doctor"]
    done = subprocess.run(command, capture_output=True, text=True, env=os.environ | WITH_SUPPORT)
    assert "Stand-in A100, compute capability 8.0" in done.stdout and "Traceback" not in done.stderr


def declared(function):
    """Parameter names from the signature that Cython writes into a docstring."""
    inside = function.__doc__.split("\n")[0].partition("(")[2].rpartition(")")[0]
    return [part.split("=")[0].split()[-1] for part in inside.split(", ") if part]


def test_the_emulator_has_the_real_signatures_and_constants():
    from cupy_backends.cuda.libs import cublas, cusolver

    fake = emulator.Emulator()
    for library, real in (("cublas", cublas), ("cusolver", cusolver)):
        for name in emulator.CALLS[library]:
            assert list(inspect.signature(getattr(fake, name)).parameters) == declared(getattr(real, name))
    assert {name: getattr(cublas, name) for name in emulator.CONSTANTS} == emulator.CONSTANTS
    assert {"code", "options"} <= set(declared(cupy.RawModule))
    assert declared(cupy.RawKernel.__call__)[:4] == ["self", "grid", "block", "args"]
    assert "shared_mem=0" in cupy.RawKernel.__call__.__doc__ and hasattr(cupy.RawModule, "get_function")
    assert all(hasattr(cupy.cuda.MemoryPool, name) for name in ("free_bytes", "used_bytes", "free_all_blocks"))
    assert issubclass(cupy.cuda.memory.OutOfMemoryError, MemoryError) and hasattr(cupy.cuda.MemoryPointer, "ptr")

    def exists(stand_in, real):
        for name, value in vars(stand_in).items():
            found = getattr(real, name)
            if isinstance(value, SimpleNamespace):
                exists(value, found)

    exists(fake.modules()["cupy"], cupy)
    assert all(hasattr(cupy.ndarray, name) for name in (*device_arrays.METHODS, "T", "real", "imag"))
    assert cupy.cuda.runtime.cudaDevAttrComputeMode == 20
