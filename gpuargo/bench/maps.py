"""What maps cost: m5's beside m4's, by the month and by the cell. Each is made in a process of its own."""

import shutil
import tempfile
import time
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from gpuargo.api import run_object
from gpuargo.bench.measure import Request, Row, in_fresh_process, require
from gpuargo.errors import InputError
from gpuargo.method.prediction import KrigingOptions
from gpuargo.points import Points
from gpuargo.products.at_targets import from_run
from gpuargo.products.export import write_points
from gpuargo.products.layout.record_times import data_times
from gpuargo.products.maps.mapping import make_map
from gpuargo.resources import limits
from gpuargo.seawater.layers import LAYERS
from gpuargo.simulated.basin import Basin
from gpuargo.sweep.context import Context
from gpuargo.sweep.product_tables import Map
from gpuargo.sweep.run import StoredRun
from gpuargo.variables import MAX_PRESSURE

PRESSURES = [10.0, 50, 100, 200, 300, 500, 700, 1000, 1300, 1600, 1900]
REGION_DEGREES = 10
CHECKED_CELLS = 300
CHECK_SD = 0.15


def timed_map(folder: str, options: dict[str, Any]) -> dict[str, float]:
    """CPU seconds of one thread, from the run to the file `map.nc` beside it."""
    Path(folder, "map.nc").unlink(missing_ok=True)
    began = time.process_time()
    with limits(1):
        mapped = Map(pressures=PRESSURES, layers=list(LAYERS), **options)
        make_map(StoredRun(folder), mapped, None, f"{folder}/map.nc")
    seconds = time.process_time() - began
    with xr.open_dataset(f"{folder}/map.nc") as written:
        return {"seconds": seconds, "cells": int(written.temperature.notnull().sum())}


def distance_from_predict(folder: str) -> float:
    """The root mean square, in standard deviations, at some of the cells of the run's `map.nc`."""
    with xr.open_dataset(f"{folder}/map.nc") as mapped:
        cells = mapped[["temperature", "temperature_sd"]].to_dataframe().dropna().reset_index()
    cells = cells.sample(min(CHECKED_CELLS, len(cells)), random_state=0)
    targets = Points.at(cells.latitude, cells.longitude, cells.pressure, cells.time)
    predicted = from_run(StoredRun(folder), "m5", targets, (), KrigingOptions())
    return float(np.sqrt(np.mean(((cells.temperature - predicted.value[:, 0]) / predicted.sd[:, 0]) ** 2)))


def measure(folder: str, degrees: float = 1.0) -> list[Row]:
    """Of a run that has m5, and perhaps m4."""
    run = StoredRun(folder)
    times = data_times(Context.of(run))
    if times is None:
        raise InputError("the maps suite needs data with times")
    month = times[len(times) // 2].astype("M8[M]")

    def case(**options: Any) -> dict[str, float]:
        return in_fresh_process(timed_map, folder, {"model": "m5", "grid_degrees": degrees} | options)

    instant = case()
    distance = distance_from_predict(folder)
    require(distance < CHECK_SD, f"the map is {distance:.2g} standard deviations from `predict`")
    fine = case(grid_degrees=degrees / np.sqrt(10))
    one = case(months=f"{month}")
    twelve = case(months=f"{month - 5}:{month + 6}")
    first = instant["seconds"]
    rows = [Row("distance from predict", distance, "sd"), Row(f"m5, {instant['cells']:,} values", first, "s")]
    if "m4" in run.models:
        slow = case(model="m4")
        rows.append(Row("m4", slow["seconds"], "s", slow["seconds"] / instant["seconds"], "times m5"))
    return rows + [
        Row(f"m5, {fine['cells']:,} values", fine["seconds"], "s", fine["seconds"] / first, "times the first"),
        Row("its memory", fine["megabytes"], "MB", fine["megabytes"] / instant["megabytes"], "times the first"),
        Row("m5, one month", one["seconds"], "s"),
        Row("m5, twelve months", twelve["seconds"], "s", twelve["seconds"] / one["seconds"], "times one"),
    ]


def maps(request: Request) -> list[Row]:
    """Of measured values; or of a run, in a scratch copy."""
    with tempfile.TemporaryDirectory() as scratch:
        folder = f"{scratch}/run"
        if len(request.inputs) == 1 and Path(request.inputs[0], "run.json").exists():
            shutil.copytree(request.inputs[0], folder)
            return measure(folder)
        job: dict[str, Any] = {"data": {"input": request.inputs}, "regions": {"grid_degrees": REGION_DEGREES}}
        if not request.inputs:
            basin = Basin()
            profiles = basin.profiles(request.scaled(40, 12), 30, np.array([0.0, *PRESSURES, MAX_PRESSURE]))
            write_points(profiles, Path(scratch, "basin.parquet"))
            job = {"data": {"input": f"{scratch}/basin.parquet"}, "regions": {"centres": [basin.centre]}}
        run_object.run(job | {"select": {"max_levels": 60}, "mean": {}, "fit": {"models": ["m4", "m5"]}}, folder)
        return measure(folder, float(np.clip(request.size**-0.5, 0.25, 4)))
