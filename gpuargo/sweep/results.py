"""A run's records as one Dataset, and that Dataset as `results.zarr`."""

import hashlib
import json
import warnings
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from gpuargo import __version__, sphere
from gpuargo.data.folder import Folder, replacing
from gpuargo.inference import layers, scores
from gpuargo.inference.evaluate import BASELINES
from gpuargo.inference.settings import template
from gpuargo.models import registry
from gpuargo.models.covariance_model import CovarianceModel
from gpuargo.models.parameters import get, leaves
from gpuargo.points import VARIABLES
from gpuargo.sweep.job import Job
from gpuargo.sweep.run import FORMAT_VERSION, Run

FIT_FIELDS = {"loglik": np.nan, "aic": np.nan, "seconds": np.nan, "converged": False, "evaluations": 0}
FIT_TEXTS = ("on_bound", "notes", "backend", "device")
REGION_COUNTS = ("n_points", "n_profiles", "n_withheld", "n_outliers")
SCORE_GROUPS = {  # the suffix of each variable, and its dimensions after region and predictor
    "overall": ("", ("variable",)),
    "by_layer": ("_by_layer", ("variable", "layer")),
    "salinity_given_temperature": ("_salinity_given_temperature", ()),
    "heat_content": ("_heat_content", ("heat_layer",)),
}


def digest(run: Run) -> str:
    """Changes whenever the results would."""
    names = sorted(name for names in run.names.values() for name in names)
    return hashlib.sha256(json.dumps([run.manifest["job"], names]).encode()).hexdigest()


def is_current(run: Run) -> bool:
    root = (run.folder / "results.zarr").read_json("zarr.json") or {}
    return root.get("attributes", {}).get("records") == digest(run)


class Results:
    """Arrays that take in records as they arrive."""

    def __init__(self, run: Run) -> None:
        self.run, job = run, Job.model_validate(run.manifest["job"])
        self.predictors = [*run.models, *BASELINES] if job.evaluate else []
        templates = [template(family, job.fit, run.variables) for family in registry.among(run.models)]
        longest = max(
            (p.path[-1] + 1 for m in templates for p in m.parameters if isinstance(p.path[-1], int)), default=1
        )
        self.coordinates: dict[str, Any] = {"model": run.models, "coefficient": np.arange(longest)}
        if job.evaluate:
            self.coordinates |= {"predictor": self.predictors, "variable": list(VARIABLES)}
            self.coordinates["layer"] = np.arange(scores.LAYER_COUNT) * scores.LAYER_DBAR
            self.coordinates["heat_layer"] = [f"{top:g}-{bottom:g}" for top, bottom in layers.LAYERS]
        self.arrays: dict[str, tuple[tuple[str, ...], np.ndarray]] = {}
        for name, fill in (FIT_FIELDS | dict.fromkeys(FIT_TEXTS, "")).items():
            self._array(name, ("model",), fill)
        for name, fill in (
            dict.fromkeys(REGION_COUNTS, 0) | dict.fromkeys(("status", "reason", "region_notes"), "")
        ).items():
            self._array(name, (), fill)
        self.arrays["n_points"][1][:], self.arrays["n_profiles"][1][:] = run.regions["points"], run.regions["profiles"]
        for path in [p.path for model in templates for p in model.parameters]:
            self._estimate(path)
        for suffix, dimensions in SCORE_GROUPS.values() if job.evaluate else ():
            for metric in scores.METRICS:
                self._array(metric + suffix, ("predictor", *dimensions), np.nan)
        for index in range(len(run.keys)):
            self.update(index)

    def _array(self, name: str, dimensions: tuple[str, ...], fill: Any) -> np.ndarray:
        if name not in self.arrays:
            shape = len(self.run.keys), *(len(self.coordinates[dimension]) for dimension in dimensions)
            self.arrays[name] = ("region", *dimensions), np.full(shape, fill, object if fill == "" else None)
        return self.arrays[name][1]

    def _estimate(self, path: tuple) -> tuple[np.ndarray, np.ndarray]:
        """The (region, model) views that hold a parameter and its standard error."""
        listed = isinstance(path[-1], int)
        name, dimensions = "_".join(map(str, path[:-1] if listed else path)), ("model", "coefficient")[: 1 + listed]
        value, error = (self._array(name + suffix, dimensions, np.nan) for suffix in ("", "_se"))
        return (value[..., path[-1]], error[..., path[-1]]) if listed else (value, error)

    def _add_fit(self, index: int, name: str, entry: dict[str, Any]) -> None:
        if name in self.predictors:
            for group, values in entry["scores"].items():
                for metric, value in zip(scores.METRICS, values):
                    self.arrays[metric + SCORE_GROUPS[group][0]][1][index, self.predictors.index(name)] = value
        if name not in self.run.models:
            return
        at = index, self.run.models.index(name)
        for field in (*FIT_FIELDS, *FIT_TEXTS):
            if (value := entry.get(field)) is not None:
                self.arrays[field][1][at] = "; ".join(value) if isinstance(value, list) else value
        if "model" in entry:
            errors = dict(leaves(entry["standard_errors"]))
            for p in CovarianceModel.of(entry["model"]).parameters:
                values, standard_errors = self._estimate(p.path)
                values[at], standard_errors[at] = get(entry["model"], p.path), errors.get(p.path) or np.nan

    def update(self, index: int) -> None:
        run = self.run
        self.arrays["status"][1][index], self.arrays["reason"][1][index] = run.state(index), run.reason(index)
        for record in map(run.read, run.names.get(run.keys[index], ())):
            for name, entry in record.get("fits", {}).items():
                self._add_fit(index, name, entry)
            if "fits" in record:
                self.arrays["region_notes"][1][index] = "; ".join(record["notes"])
                for name in REGION_COUNTS:
                    self.arrays[name][1][index] = record[name]

    def dataset(self) -> xr.Dataset:
        run = self.run
        coordinates = {name: np.array(v, object) if isinstance(v, list) else v for name, v in self.coordinates.items()}
        names = run.regions["name"] or [sphere.place_name(*centre) for centre in run.centres]
        coordinates |= {"region": np.arange(len(names)), "name": ("region", np.array(names, object))}
        coordinates["latitude"] = "region", run.regions["latitude"], {"units": "degrees_north"}
        coordinates["longitude"] = "region", run.regions["longitude"], {"units": "degrees_east"}
        attributes = {"gpuargo_run": FORMAT_VERSION, "gpuargo_version": __version__, "records": digest(run)}
        attributes |= {"job": json.dumps(run.manifest["job"]), "input_fingerprint": run.manifest["fingerprint"]}
        dataset = xr.Dataset(self.arrays, coordinates, attributes)
        if self.predictors and run.variables != VARIABLES:
            unscored = [name for name in self.arrays if name.endswith("_salinity_given_temperature")]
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
    old, new = folder.read_json("zarr.json") or {}, json.loads(objects["zarr.json"].to_bytes())
    if folder.remote or old.get("consolidated_metadata") == new["consolidated_metadata"]:
        for key in sorted(objects, key=lambda key: (key == "zarr.json", key.startswith(("status", "loglik")))):
            if folder.read(key) != (data := objects[key].to_bytes()):
                folder.write(key, data, durable=False)
        return
    with replacing(Path(folder.location)) as partial:
        for key, buffer in objects.items():
            (partial / key).parent.mkdir(parents=True, exist_ok=True)
            (partial / key).write_bytes(buffer.to_bytes())


def load_results(run: Run) -> xr.Dataset:
    """What the records say now, whether or not a driver has caught up with them."""
    if is_current(run):
        stored = xr.open_zarr(run.folder.path("results.zarr"), chunks=None)
        texts = {name: v.astype(object) for name, v in stored.variables.items() if v.dtype.kind == "T"}
        return stored.assign(texts)
    return Results(run).dataset()
