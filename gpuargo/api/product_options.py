"""The options of a product that is asked of a run: the job's own, with what is given in their place."""

import os
from collections.abc import Mapping
from typing import Any

import numpy as np

from gpuargo.errors import InputError, log
from gpuargo.schema import Schema, validate
from gpuargo.sweep.product_tables import Map, Section, Series
from gpuargo.sweep.run import StoredRun

# Any key of a set that is given replaces all of the job's in that set.
MAP_RIVALS = [{"time", "months"}, {"pressures", "densities"}, {"like", "grid_degrees"}]
SERIES_RIVALS = [{"pressures", "layers"}, {"bounds", "boxes", "ocean", "mask"}]


def _plain(given: Mapping[str, Any]) -> dict[str, Any]:
    plain = {key: os.fspath(value) if isinstance(value, os.PathLike) else value for key, value in given.items()}
    lists = {key: value.tolist() for key, value in plain.items() if isinstance(value, np.ndarray) and key != "time"}
    return {key: value for key, value in (plain | lists).items() if value is not None}


def _of_job(table: Schema | None, replaced: set[str]) -> dict[str, Any]:
    return table.model_dump(mode="json", exclude={"file", *replaced}) if table else {}


def _rivals(sets: list[set[str]], given: Mapping[str, Any]) -> set[str]:
    return {key for rivals in sets if rivals & set(given) for key in rivals}


def map_options(run: StoredRun, given: Mapping[str, Any]) -> Map:
    given = _plain(given)
    asked = {key for key, value in given.items() if value}
    if "file" in asked:
        raise InputError("file names the map of a job; here, give the path as `out`")
    replaced = _rivals(MAP_RIVALS, given)
    if "climatology" in asked:
        replaced |= {"months", *Map.NOT_IN_CLIMATOLOGY}
    elif asked & set(Map.NOT_IN_CLIMATOLOGY):
        replaced.add("climatology")
    if asked & set(Map.NOT_IN_ESTIMATES):
        replaced.add("estimates")
    if "time" in asked:
        replaced.add("trend")
    if "like" in asked:
        replaced.add("pressures")
    if "densities" in asked:
        replaced |= {"fields", *Map.NOT_ON_DENSITIES}
    options = _of_job(run.job.map, replaced) | given
    if "estimates" in asked:
        if unused := [key for key in Map.NOT_IN_ESTIMATES if key in asked]:
            log.warning("estimates are of the fitted model, so they do without %s", ", ".join(unused))
        options = {key: value for key, value in options.items() if key not in Map.NOT_IN_ESTIMATES}
    return validate(Map, options, "the map")


def series_options(run: StoredRun, given: Mapping[str, Any]) -> Series:
    given = _plain(given)
    replaced = _rivals(SERIES_RIVALS, given)
    if "mask" in replaced:
        replaced.add("mask_region")
    return validate(Series, _of_job(run.job.series, replaced) | given, "the series")


def section_options(run: StoredRun, given: Mapping[str, Any]) -> Section:
    """It has the sea floor of the job's map."""
    of_job = {"sea_floor": run.job.map.sea_floor} if run.job.map else {}
    return validate(Section, of_job | _plain(given), "the section")
