"""A run's records as one Dataset, and that Dataset as `results.zarr`."""

import hashlib
import json
import warnings
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from gpuargo import __version__, sphere
from gpuargo.folder import Folder, replacing
from gpuargo.inference.settings import template
from gpuargo.models import registry
from gpuargo.models.covariance_model import CovarianceModel
from gpuargo.models.parameters import get, leaves
from gpuargo.scoring import scores
from gpuargo.scoring.evaluate import BASELINES
from gpuargo.seawater import layers
from gpuargo.sweep.method_table import method_of
from gpuargo.sweep.run import SCREEN_COUNTS, StoredRun
from gpuargo.variables import VARIABLES

FIT_FIELDS = {"loglik": np.nan, "aic": np.nan, "seconds": np.nan, "converged": False, "evaluations": 0}
FIT_TEXTS = ("on_bound", "notes", "backend", "device")
REGION_COUNTS = ("n_points", "n_profiles", "n_withheld", "n_outliers")
REGION_TEXTS = ("status", "reason", "region_notes")
SCORE_GROUPS = {  # the suffix of each variable, and its dimensions after region and predictor
    "overall": ("", ("variable",)),
    "by_layer": ("_by_layer", ("variable", "layer")),
    "salinity_given_temperature": ("_salinity_given_temperature", ()),
    "heat_content": ("_heat_content", ("heat_layer",)),
}


def digest(run: StoredRun) -> str:
    """Changes whenever the results would."""
    names = sorted(name for names in run.names.values() for name in names)
    contents = [run.manifest.plain_job, names, *run.manifest.plain_updates]
    return hashlib.sha256(json.dumps(contents).encode()).hexdigest()


def is_current(run: StoredRun) -> bool:
    root = (run.folder / "results.zarr").read_json("zarr.json") or {}
    return root.get("attributes", {}).get("records") == digest(run)


class Results:
    """Arrays that take in records as they arrive."""

    def __init__(self, run: StoredRun) -> None:
        job = run.job
        templates = [template(family, job.fit, run.variables) for family in registry.among(run.models)]
        paths = [parameter.path for model in templates for parameter in model.parameters]
        longest = max((path[-1] + 1 for path in paths if isinstance(path[-1], int)), default=1)
        self.run = run
        self.predictors = [*run.models, *BASELINES] if job.evaluate else []
        self.coordinates: dict[str, Any] = {"model": run.models, "coefficient": np.arange(longest)}
        self._screened: dict[str, int] = {}  # how many values, by profile. Regions share their profiles.
        self._suspects: set[int] = set()
        self._arrays: dict[str, np.ndarray] = {}
        self._dimensions: dict[str, tuple[str, ...]] = {}
        for name, fill in (FIT_FIELDS | dict.fromkeys(FIT_TEXTS, "")).items():
            self._array(name, ("model",), fill)
        for name, fill in (dict.fromkeys(REGION_COUNTS, 0) | dict.fromkeys(REGION_TEXTS, "")).items():
            self._array(name, (), fill)
        self._arrays["n_points"][:] = run.n_points
        self._arrays["n_profiles"][:] = run.n_profiles
        for path in paths:
            self._estimate(path)
        for model in templates:
            for name in method_of(model.family.name).remarks(model):
                self._array(name, ("model",), "")
        if job.evaluate:
            self._make_room_for_scores()
        for index in range(len(run.keys)):
            self.update(index)

    def _make_room_for_scores(self) -> None:
        self.coordinates["predictor"] = self.predictors
        self.coordinates["variable"] = list(VARIABLES)
        self.coordinates["layer"] = np.arange(scores.LAYER_COUNT) * scores.LAYER_DBAR
        self.coordinates["heat_layer"] = [f"{top:g}-{bottom:g}" for top, bottom in layers.LAYERS]
        for suffix, dimensions in SCORE_GROUPS.values():
            for metric in scores.METRICS:
                self._array(metric + suffix, ("predictor", *dimensions), np.nan)

    def _array(self, name: str, dimensions: tuple[str, ...], fill: Any) -> np.ndarray:
        """(region, *dimensions), made at its first use."""
        if name not in self._arrays:
            shape = len(self.run.keys), *(len(self.coordinates[dimension]) for dimension in dimensions)
            self._arrays[name] = np.full(shape, fill, object if fill == "" else None)
            self._dimensions[name] = "region", *dimensions
        return self._arrays[name]

    def _estimate(self, path: tuple) -> list[np.ndarray]:
        """The (region, model) views that hold a parameter and its standard error."""
        if isinstance(path[-1], int):
            name = "_".join(map(str, path[:-1]))
            return [self._array(key, ("model", "coefficient"), np.nan)[..., path[-1]] for key in (name, f"{name}_se")]
        name = "_".join(map(str, path))
        return [self._array(key, ("model",), np.nan) for key in (name, f"{name}_se")]

    def _add_scores(self, at: tuple[int, int], groups: dict[str, list]) -> None:
        for group, values in groups.items():
            suffix, _ = SCORE_GROUPS[group]
            for metric, value in zip(scores.METRICS, values):
                self._arrays[metric + suffix][at] = value

    def _add_fit(self, at: tuple[int, int], entry: dict[str, Any]) -> None:
        for field in (*FIT_FIELDS, *FIT_TEXTS):
            value = entry.get(field)
            if value is not None:
                self._arrays[field][at] = "; ".join(value) if isinstance(value, list) else value
        if "model" not in entry:  # It is a baseline.
            return
        for profile, count in entry.get("screened", {}).items():
            self._screened[profile] = max(count, self._screened.get(profile, 0))
        self._suspects |= {suspect["float_id"] for suspect in entry["model"].get("suspects", ())}
        model = CovarianceModel.of(entry["model"])
        for name, text in method_of(model.family.name).remarks(model).items():
            self._arrays[name][at] = text
        errors = dict(leaves(entry["standard_errors"]))
        for parameter in model.parameters:
            values, standard_errors = self._estimate(parameter.path)
            values[at] = get(entry["model"], parameter.path)
            standard_errors[at] = errors.get(parameter.path) or np.nan

    def update(self, index: int) -> None:
        run = self.run
        self._arrays["status"][index] = run.state(index)
        self._arrays["reason"][index] = run.reason(index)
        for record in map(run.read, run.names.get(run.keys[index], ())):
            if "fits" not in record:
                continue
            self._arrays["region_notes"][index] = "; ".join(record["notes"])
            for name in REGION_COUNTS:
                self._arrays[name][index] = record[name]
            for name, entry in record["fits"].items():
                if name in self.predictors:
                    self._add_scores((index, self.predictors.index(name)), entry["scores"])
                if name in run.models:
                    self._add_fit((index, run.models.index(name)), entry)

    def dataset(self) -> xr.Dataset:
        run = self.run
        coordinates = {name: np.array(v, object) if isinstance(v, list) else v for name, v in self.coordinates.items()}
        names = run.regions.name or [sphere.place_name(*centre) for centre in run.centres]
        coordinates |= {"region": np.arange(len(names)), "name": ("region", np.array(names, object))}
        coordinates["latitude"] = "region", run.regions.latitude, {"units": "degrees_north"}
        coordinates["longitude"] = "region", run.regions.longitude, {"units": "degrees_east"}
        attributes = {
            "gpuargo_run": run.manifest.format_version,
            "gpuargo_version": __version__,
            "records": digest(run),
        }
        attributes |= {"job": json.dumps(run.manifest.plain_job), "input_fingerprint": run.manifest.fingerprint}
        counts = (
            len(self._screened),
            sum(self._screened.values()),
            len(self._suspects),
            self._arrays["n_outliers"].sum(),
        )
        attributes |= dict(zip(SCREEN_COUNTS, map(int, counts)))
        variables = {name: (self._dimensions[name], values) for name, values in self._arrays.items()}
        dataset = xr.Dataset(variables, coordinates, attributes)
        if self.predictors and run.variables != VARIABLES:
            unscored = [name for name in variables if name.endswith("_salinity_given_temperature")]
            return dataset.sel(variable=list(run.variables)).drop_vars(unscored)
        return dataset


def publish(dataset: xr.Dataset, folder: Folder) -> None:
    """Write a Zarr group so that it opens at every moment.

    While the shapes stay the same, each changed object is replaced on its own, with the root, which says what the
    group holds, last. Otherwise, on a disk, a new group takes the old one's place.
    """
    from zarr.storage import MemoryStore

    objects: dict[str, Any] = {}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # Zarr notes that consolidated metadata is not yet in its standard.
        dataset.to_zarr(MemoryStore(objects), write_empty_chunks=True, consolidated=True)  # type: ignore[call-overload]
    old = folder.read_json("zarr.json") or {}
    new = json.loads(objects["zarr.json"].to_bytes())
    if folder.remote or old.get("consolidated_metadata") == new["consolidated_metadata"]:
        for key in sorted(objects, key=lambda key: (key == "zarr.json", key.startswith(("status", "loglik")))):
            data = objects[key].to_bytes()
            if folder.read(key) != data:
                folder.write(key, data, durable=False)
        return
    with replacing(Path(folder.location)) as partial:
        for key, buffer in objects.items():
            (partial / key).parent.mkdir(parents=True, exist_ok=True)
            (partial / key).write_bytes(buffer.to_bytes())


def load_results(run: StoredRun) -> xr.Dataset:
    """What the records say now, whether or not a driver has caught up with them."""
    if is_current(run):
        stored = xr.open_zarr(run.folder.path("results.zarr"), chunks=None)
        texts = {name: v.astype(object) for name, v in stored.variables.items() if v.dtype.kind == "T"}
        return stored.assign(texts)
    return Results(run).dataset()
