"""`Run`, and the two functions that give one."""

import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import xarray as xr

from gpuargo.api.sweeping import audit_run, carry_out, ingested, map_run, predict_run, section_run, series_run
from gpuargo.display import Tabular
from gpuargo.errors import InputError
from gpuargo.method.prediction import Ensemble, KrigingOptions
from gpuargo.products import writing
from gpuargo.products.at_targets import with_target_columns
from gpuargo.products.maps import mapping
from gpuargo.seawater.layers import Layer
from gpuargo.store.sources import read_targets
from gpuargo.sweep.job import job_from, read_job
from gpuargo.sweep.results import load_results
from gpuargo.sweep.run import STATES, StoredRun


class Run(Tabular):
    """A run: the folder in which a job keeps its data, fits and products.

    Get one from `run` or `open_run`. Each method reads the folder again, so it follows a job that is still going.

    Parameters
    ----------
    out : path or URL
        The run's folder.
    client : dask.distributed.Client, optional
        Workers to use, in place of starting some for each product.

    Examples
    --------
    >>> import gpuargo
    >>> run = gpuargo.open_run("demo-run")
    """

    def __init__(self, out: str | os.PathLike, client: Any = None) -> None:
        self._location = str(StoredRun(os.fspath(out)).folder)
        self._client = client

    def _now(self) -> StoredRun:
        return ingested(self._location)

    @property
    def results(self) -> xr.Dataset:
        """The estimates, standard errors and scores of every fit, as a Dataset along `region` and `model`.

        Examples
        --------
        >>> import gpuargo
        >>> run = gpuargo.open_run("demo-run")
        >>> run.results.sizes["region"]
        2
        """
        return load_results(self._now()).load()

    def status(self) -> dict[str, Any]:
        """Say how far the job has got.

        Returns
        -------
        dict
            How many regions are `done`, `skipped`, `failed` and `pending`, and their `total`. It also lists the
            `failures`, and counts what the screens dropped.

        Examples
        --------
        >>> import gpuargo
        >>> run = gpuargo.open_run("demo-run")
        >>> run.status()["done"]
        2
        """
        return StoredRun(self._location).status()

    def predict(
        self,
        targets: Any,
        model: str | None = None,
        layers: Sequence[Layer] = (),
        conditioning: str = "windows",
        profiles: int | None = None,
        backend: str = "auto",
        members: int = 0,
        seed: int = 0,
    ) -> xr.Dataset:
        """Predict at points, or over layers, blending the regions that reach each place.

        Parameters
        ----------
        targets : path, DataFrame, Dataset or dict
            The points: `latitude` and `longitude` in degrees and `pressure` in dbar. m4, m5 and m6 also need `time`.
        model : str, optional
            Which of the run's models to use. The default is the one that predicts best.
        layers : list of (float, float)
            Tops and bottoms in dbar. With these, the targets need no pressure, and heat content is added in GJ m⁻².
        conditioning : {"windows", "profiles", "exact"}
            Which data each target is predicted from: a window of pressures in the nearest profiles, the whole of those
            profiles, or everything. With m5, leave this and `profiles` alone, since changing either ignores land and
            bad floats.
        profiles : int, optional
            How many of the nearest profiles to use. The default is 5, or 24 for m4 and m6.
        backend : {"auto", "cpu", "cuda", "numpy"}
            What does the arithmetic. "auto" takes a GPU if that is faster, and "numpy" is the slow reference.
        members : int
            With m5, how many conditional simulations to add, up to 1,000.
        seed : int
            The seed of the members.

        Returns
        -------
        xarray.Dataset
            As from `gpuargo.predict`, or with layers as from `gpuargo.predict_layers`.

        Examples
        --------
        >>> import gpuargo
        >>> run = gpuargo.open_run("demo-run")
        >>> target = {"latitude": -33, "longitude": -22, "pressure": 300, "time": "2023-06-15"}
        >>> run.predict(target, members=10).temperature_members.shape
        (1, 10)
        """
        options = KrigingOptions(backend, conditioning, profiles, ensemble=Ensemble.asked(members, seed))
        points = read_targets(targets, columns=bool(layers))
        predicted = predict_run(self._now(), model, points, layers, options, theirs=self._running_client())
        return with_target_columns(predicted, targets)

    def map(self, out: str | os.PathLike | None = None, **options: Any) -> xr.Dataset:
        """Map the ocean on a grid, with errors.

        Parameters
        ----------
        out : path, optional
            A .nc file or .zarr store to write. With {year} in its name, each year gets a file.
        **options
            The keys of a job's [map] table, such as `months`, `pressures`, `layers`, `bounds`, `fields` and `like`.
            Those that you leave out are the job's. `estimates=True` maps the fitted parameters instead.

        Returns
        -------
        xarray.Dataset
            `temperature_full`, `temperature_anomaly` and `temperature_sd` in °C, and the same for salinity, along
            `time`, `pressure`, `latitude` and `longitude`. A map of over 500 MB is read from disk as it is used.

        Examples
        --------
        >>> import gpuargo
        >>> run = gpuargo.open_run("demo-run")
        >>> run.map(months="2023-06", pressures=[300], bounds=(-35, -32, -25, -20)).temperature_full.shape
        (1, 1, 7, 11)
        """
        path = os.fspath(out) if out else None
        dataset = map_run(self._now(), path, options, theirs=self._running_client())
        return dataset if dataset.nbytes > mapping.LARGE_MAP_BYTES else writing.loaded(dataset)

    def series(self, out: str | os.PathLike | None = None, **options: Any) -> xr.Dataset:
        """Average over an area month by month, with errors that count the correlation between cells.

        Parameters
        ----------
        out : path, optional
            A .csv, .parquet or .nc file to write.
        **options
            The keys of a job's [series] table, such as `months`, `layers`, `bounds`, `boxes`, `ocean` and `annual`.
            Those that you leave out are the job's.

        Returns
        -------
        xarray.Dataset
            Mean temperature and salinity, and for layers heat content in ZJ, along `time` and `level`. Each has its
            error, anomaly and trend. Several boxes add the dimension `box`.

        Examples
        --------
        >>> import gpuargo
        >>> run = gpuargo.open_run("demo-run")
        >>> run.series(months="2022-01:2023-12", annual=True).heat_content_full.shape
        (2, 1)
        """
        return series_run(self._now(), Path(out) if out else None, options, theirs=self._running_client())

    def section(
        self,
        through: Sequence[tuple[float, float]],
        out: str | os.PathLike | None = None,
        figure: str | os.PathLike | None = None,
        **options: Any,
    ) -> xr.Dataset:
        """Make a vertical section along a path, with the geostrophic flow across it.

        Parameters
        ----------
        through : list of (float, float)
            Two or more places on the path, each as latitude and longitude in degrees.
        out : path, optional
            A .nc, .csv or .parquet file to write.
        figure : path, optional
            A .png, .pdf or .svg figure to draw. It shows the last time.
        **options
            `months`, `time`, `pressures`, `pressure_name`, `fields`, `members`, `seed`, `model`, `max_distance_km` and
            `sea_floor` are as for a map. `mean=True` gives the mean over the months, and `step_km` is the longest step
            between stations, by default 50.

        Returns
        -------
        xarray.Dataset
            Temperature, salinity, density, dynamic height and `geostrophic_velocity` (m s⁻¹) along `time`, `distance`
            (km) and `pressure`, and `transport` (Sv) along `time`. Each has an `_sd`. Flow is relative to 2000 dbar,
            and is positive to the left of the path.

        Examples
        --------
        >>> import gpuargo
        >>> run = gpuargo.open_run("demo-run")
        >>> section = run.section([(-30, -22), (-37, -22)], months="2023-06")
        >>> section.transport.item() > 0
        True
        """
        file, image = (Path(path) if path else None for path in (out, figure))
        return section_run(self._now(), file, image, {"through": through} | options, theirs=self._running_client())

    def audit(self, out: str | os.PathLike | None = None) -> xr.Dataset:
        """List every profile that was read, and what became of it.

        Parameters
        ----------
        out : path, optional
            A .csv, .parquet or .nc file to write.

        Returns
        -------
        xarray.Dataset
            Along `row`: each profile's name, float, time, place and `source`; its `status` and the `reason` for that;
            and its misfit from the other floats in temperature (°C), salinity and pressure (dbar).

        Examples
        --------
        >>> import gpuargo
        >>> run = gpuargo.open_run("demo-run")
        >>> "used" in run.audit().status.values
        True
        """
        return audit_run(self._now(), Path(out) if out else None, theirs=self._running_client())

    def _running_client(self) -> Any:
        return self._client if getattr(self._client, "status", None) == "running" else None

    def report(self, regions: Sequence[int] | None = None, figures: str | None = None) -> str:
        """Write `report.html` in the run's folder, and its tables as CSV.

        Parameters
        ----------
        regions : list of int, optional
            The numbers of the regions to draw in detail. The default is all of up to eight, or else the three largest.
        figures : {"png", "pdf"}, optional
            Also save each figure in this format, in the run's `figures` folder.

        Returns
        -------
        str
            The page's path.

        Examples
        --------
        >>> import gpuargo
        >>> run = gpuargo.open_run("demo-run")
        >>> run.report(regions=[]).endswith("report.html")
        True
        """
        from gpuargo.report.page import write_report

        return write_report(self._now(), None if regions is None else list(regions), figures)

    def _table(self) -> tuple[str, list[str], list[list[str]]]:
        status = self.status()
        return f"Run {self._location}", ["regions", "count"], [[state, f"{status[state]:,}"] for state in STATES]


def run(
    job: str | os.PathLike | Mapping[str, Any], out: str | os.PathLike, client: Any = None, update: bool = False
) -> Run:
    """Carry out a job, or resume it if it was stopped.

    A region that cannot be fitted does not stop the others. `Run.status` lists any such.

    Parameters
    ----------
    job : path or dict
        A job file, or a dict shaped like one. A dict's paths are from the working directory.
    out : path or URL
        The folder for the run.
    client : dask.distributed.Client, optional
        Your own workers, which stay open afterwards. Without one, the job's [cluster] table says which to start.
    update : bool
        Whether a finished run should take in new and revised input.

    Returns
    -------
    Run
        The finished run.

    Examples
    --------
    >>> import gpuargo
    >>> job = {"data": {"input": "demo-run/residuals.parquet"}, "regions": {"centres": [(-33, -22)]}}
    >>> run = gpuargo.run(job, "first-run")
    >>> run.status()["pending"]
    0
    """
    if client is not None:
        from distributed import Client

        if not isinstance(client, Client) or client.asynchronous:
            raise InputError(f"client is {client!r:.60}; give a dask.distributed Client that is not asynchronous")
    parsed = read_job(Path(job)) if isinstance(job, str | os.PathLike) else job_from(job, "the job", Path.cwd())
    carry_out(parsed.updating() if update else parsed, os.fspath(out), theirs=client)
    return Run(out, client)


def open_run(out: str | os.PathLike) -> Run:
    """Open a run, finished or not.

    Parameters
    ----------
    out : path or URL
        The run's folder.

    Returns
    -------
    Run
        From which maps, series, sections and predictions can be made.

    Examples
    --------
    >>> import gpuargo
    >>> run = gpuargo.open_run("demo-run")
    """
    return Run(out)
