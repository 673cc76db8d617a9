"""Ingest of Argo multi-profile files beside xarray and argopy, and against the number of files."""

import tempfile
import warnings
from functools import partial
from pathlib import Path

import numpy as np
import xarray as xr
from scipy.io import netcdf_file

from gpuargo.bench.measure import Request, Row, in_fresh_process, once, require, side_by_side
from gpuargo.errors import InputError, log
from gpuargo.readers.files import expand_paths
from gpuargo.store.ingest import ingest as write_store
from gpuargo.store.sources import read_points


def _peer(paths: list[str]) -> None:
    for path in paths:
        with warnings.catch_warnings(), xr.open_dataset(path) as dataset:
            warnings.simplefilter("ignore")
            dataset.argo.profile2point()


def _copies(paths: list[str], folder: Path, count: int) -> list[str]:
    """Copies of the files with other float numbers, so that each holds new profiles."""
    made = []
    for k in range(count):
        made.append(str(copy := folder / f"{k}_prof.nc"))
        data = Path(paths[k % len(paths)]).read_bytes()
        with netcdf_file(paths[k % len(paths)], mmap=False) as file:
            floats = file.variables["PLATFORM_NUMBER"].data
        renamed = floats.copy()
        renamed[:, :3] = np.frombuffer(b"%03d" % (100 + k // len(paths) % 900), "S1")
        require(data.count(floats.tobytes()) == 1, "a file's float numbers could not be changed")
        copy.write_bytes(data.replace(floats.tobytes(), renamed.tobytes()))
    return made


def ingest_alone(paths: list[str], out: str) -> dict:
    import zarr  # noqa: F401  (loading it is not part of the work)

    seconds, summary = once(partial(write_store, paths, out, overwrite=True))
    return {"seconds": seconds, "points": summary.points}


def ingest(request: Request) -> list[Row]:
    paths = [path for path in expand_paths(request.inputs) if path.endswith("_prof.nc")]
    if not paths:
        raise InputError("the ingest suite needs multi-profile files (*_prof.nc); fetch some with `gpuargo download`")
    with tempfile.TemporaryDirectory() as folder:
        out = f"{folder}/store.zarr"
        few = len(paths) * request.scaled(4)
        require(write_store(paths, out).points == len(read_points(paths)), "the store does not hold what was read")
        cases: dict = {"ours": partial(write_store, paths, out, overwrite=True)}
        try:
            import argopy  # noqa: F401  (it gives Datasets their `argo` accessor)

            cases["peer"] = partial(_peer, paths)
        except ImportError:
            log.warning("argopy is not installed, so there is no peer to compare with; install gpuargo's bench extra")
        times = side_by_side(cases, 3)
        copies = _copies(paths, Path(folder), 10 * few)
        small, large = (in_fresh_process(ingest_alone, copies[:count], out) for count in (few, 10 * few))
    peer = times.get("peer", 0)
    rows = [Row(f"xarray and argopy, {len(paths)} files", peer, "s")] if peer else []
    rows.append(
        Row(f"ingest, {len(paths)} files", times["ours"], "s").beside(peer / times["ours"], "times their speed")
    )
    for key, unit in (("points", "points"), ("seconds", "s"), ("megabytes", "MB")):
        rows.append(Row(f"ingest, {few} files", small[key], unit))
        rows.append(Row(f"ingest, {10 * few} files", large[key], unit, large[key] / small[key], f"times {few} files"))
    return rows
