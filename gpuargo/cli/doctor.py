"""The `doctor` command."""

import platform
from collections.abc import Iterator
from importlib import metadata
from pathlib import Path
from typing import Annotated, Any

from typer import Exit, Option

from gpuargo import __version__
from gpuargo.errors import RunError

PACKAGES = ("numpy", "scipy", "dask", "distributed", "cupy", "cuda", "nvidia")  # whose names start so


def _findings() -> Iterator[tuple[str, str]]:
    """One at a time, so that a crash in a later step does not hide the earlier ones."""
    from gpuargo.backends import cpu
    from gpuargo.backends.choice import automatic_choice
    from gpuargo.backends.cuda import device
    from gpuargo.resources import threads

    yield "gpuargo", __version__
    yield "CPU", f"{cpu.instruction_set()}, {threads()} threads (can run {', '.join(cpu.INSTRUCTION_SETS)})"
    try:
        yield "CuPy", device.import_cupy().__version__
        gpu = device.probe()
    except device.NoDevice as reason:
        yield "GPU", f"none: {reason}"
        yield "Self-check", "not run"
        yield "Backend", "auto means cpu"
        yield "For a GPU", reason.remedy
        return
    from gpuargo.bench import checkup

    yield "Driver", gpu.driver
    yield (
        "GPU",
        f"{gpu.name}, compute capability {gpu.compute_capability}, {gpu.memory_bytes / 1e9:.0f} GB"
        + (", in exclusive mode" if gpu.exclusive else ""),
    )
    try:
        yield "Self-check", f"passed: within {checkup.self_checks():.0e} of the CPU"
    except (RunError, MemoryError) as error:
        yield "Self-check", f"FAILED: {str(error) or 'the GPU is full'}"
        return
    yield "Backend", "auto means {}: {}".format(*automatic_choice())
    yield "For maps", "auto means {}: {}".format(*automatic_choice(checkup.TILED_WORK))


def _check_all(findings: dict[str, str], out: Path) -> bool:
    """The file is rewritten after each check, so it survives a crash."""
    from gpuargo.bench import checkup
    from gpuargo.products.export import strict_json

    installed = {
        package.name: package.version for package in metadata.distributions() if package.name.startswith(PACKAGES)
    }
    outcomes: list[dict[str, Any]] = []
    report = {"system": platform.platform(), "packages": installed, "findings": findings, "checks": outcomes}
    out.write_text(strict_json(report))
    for outcome in checkup.checks() if "Driver" in findings else ():
        print(checkup.describe(outcome), flush=True)
        outcomes.append(outcome)
        out.write_text(strict_json(report))
    print(f"Please send us {out}")
    return bool(outcomes) and all(outcome["passed"] for outcome in outcomes)


def doctor(
    full: Annotated[bool, Option("--full", help="Also check and time every GPU path, and run a small sweep.")] = False,
    out: Annotated[Path, Option(help="Where --full writes its findings.")] = Path("gpuargo-doctor.json"),
) -> None:
    """Show what this machine can run, and what to install."""
    findings = {}
    for name, text in _findings():
        print(f"{name:<12}{text}", flush=True)
        findings[name] = text
    if (full and not _check_all(findings, out)) or findings["Self-check"].startswith("FAILED"):
        raise Exit(1)
