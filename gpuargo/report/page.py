"""`report.html`: one file, with its figures, style and script inside."""

import base64
import io
import os
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from importlib.resources import files
from itertools import chain
from typing import Any

import jinja2
import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.figure import Figure
from PIL import Image

from gpuargo import __version__
from gpuargo.errors import InputError, require_choice
from gpuargo.inference.kriging import Kriger, krige, paired
from gpuargo.method.region import Region
from gpuargo.models import registry
from gpuargo.models.covariance_model import CovarianceModel
from gpuargo.paper import diagnostics
from gpuargo.products.cf import ARGO_CREDIT
from gpuargo.products.export import csv_text
from gpuargo.progress import track
from gpuargo.report import change, figures, ocean_views, overview, region_atlas, tables
from gpuargo.report.atlas import atlas_figures
from gpuargo.report.covariates import covariate_figures
from gpuargo.report.drawn import Drawn
from gpuargo.report.overview import FEWEST_TO_MAP
from gpuargo.report.style import render
from gpuargo.report.suspects import suspect_figures, suspect_table
from gpuargo.report.true_model import true_model_figure
from gpuargo.report.viewer import viewer
from gpuargo.resources import serial_blas
from gpuargo.sweep.context import Context
from gpuargo.sweep.method_table import method_of, of_residuals
from gpuargo.sweep.results import load_results
from gpuargo.sweep.run import StoredRun, describe_status

ALL_DETAILED = 8
DETAILED_OF_MANY = 3
MOST_BOXES = 6  # or their differences, of a series
ERRORS = "Error on withheld profiles, by depth."
DIFFERENCES = ("values", "first vertical differences", "second vertical differences")


def _cell(value: Any) -> str:
    if isinstance(value, str):
        return value
    if isinstance(value, int | np.integer) or 1000 <= abs(value) < np.inf:
        return f"{value:,.0f}"
    return f"{value:.4g}" if np.isfinite(value) else ""


def _table(frame: pd.DataFrame) -> dict[str, Any]:
    numeric = [dtype.kind in "fiu" for dtype in frame.dtypes]
    return {
        "header": list(frame),
        "numeric": numeric,
        "rows": [[*map(_cell, row)] for row in frame.itertuples(index=False)],
    }


def _withheld_example(region: Region, name: str, model: CovarianceModel) -> Figure:
    profile = region.test.profiles(np.argsort(region.test.counts, kind="stable")[[len(region.test.counts) * 3 // 4]])
    kriger = Kriger(model, next(paired(model, region.train, profile))[0], "cpu")
    neighbours = kriger.data.profiles(kriger.nearest(profile.heads, 5)[0])
    return figures.withheld_profile(profile, neighbours, name, *krige(model, region.train, profile, backend="cpu"))


def _region_figures(region: Region, models: dict[str, CovarianceModel], results: xr.Dataset) -> Iterator[Drawn]:
    datasets = diagnostics.everything(region.train, models, (results.latitude.item(), results.longitude.item()))
    yield Drawn("surface", "Profile positions, and residuals above 30 dbar.", figures.surface(datasets["surface"]))
    yield Drawn(
        "profiles", "Residual profiles, and counts by depth.", figures.profiles(region.train, datasets["counts"])
    )
    yield Drawn(
        "gaussianity",
        "Histograms and normal QQ plots, standardised by layer.",
        figures.gaussianity(datasets["gaussianity"]),
    )
    for order, what in enumerate(DIFFERENCES):
        if np.isfinite(datasets["by_depth"].sd[order]).any():
            caption = f"Spread and colocated correlation of the {what}: kernel estimates and each model."
            yield Drawn(f"by-depth-{order}", caption, figures.by_depth(datasets["by_depth"], order))
    if curves := {name: datasets[key] for name in models if (key := f"vertical_curves/{name}") in datasets}:
        yield Drawn(
            "vertical-curves",
            "Fitted vertical curves, and the correlation that they imply.",
            figures.vertical_curves(curves),
        )
    best = registry.preferred(models).name
    caption = f"Sections of {best}: standard deviation, and correlation with the centre at 300 dbar."
    yield Drawn("sections", caption, figures.sections(datasets[f"sections/{best}"]))
    if len(region.test):
        yield Drawn("errors", ERRORS, figures.errors(results))
        yield Drawn(
            "withheld", "One withheld profile, and its prediction.", _withheld_example(region, best, models[best])
        )


@dataclass(frozen=True)
class _Builder:
    run: StoredRun
    results: xr.Dataset
    save_as: str | None

    def image(self, name: str, caption: str, figure: Figure) -> dict[str, str]:
        # A palette makes these a third of the size.
        Image.open(io.BytesIO(render(figure))).convert("RGB").quantize(256).save(small := io.BytesIO(), "png")
        if self.save_as:
            figure.set_layout_engine("none")  # Laying it out again would take as long as drawing it.
            self.run.folder.write(f"figures/{name}.{self.save_as}", render(figure, self.save_as), durable=False)
        return {"caption": caption, "data": base64.b64encode(small.getvalue()).decode()}

    def sea(self) -> dict[str, Any]:
        """The parts of the page that show the ocean."""
        run = self.run
        parts: dict[str, Any] = {"change": [], "series": []}
        mapped = ocean_views.map_to_show(run)
        if mapped is not None:
            heads = Context.of(run).profiles
            with mapped:
                parts["ocean"] = viewer(
                    mapped, ocean_views.stored_map(run, (ocean_views.TRUE_MAP,)), run.variables, heads
                )
                section = ocean_views.section(mapped, run.variables)
                parts["change"] = [self.image(*drawn) for drawn in change.map_figures(mapped, run.variables)]
            parts["section"] = self.image("section", *section) if section else None
        table, truth = ocean_views.series_to_show(run)
        anomalies = []
        for number, (box, rows) in enumerate([] if table is None else table.groupby("box", sort=False)):
            if number == MOST_BOXES:
                break
            end = f"-{number + 1}" if box else ""
            caption = ocean_views.series_caption(run, box, rows)
            parts["series"].append(self.image(f"series{end}", caption, ocean_views.series_figure(rows, truth)))
            if change.is_long(rows.time.values):
                caption = f"The departure from the climatology, or from the baseline. {caption}"
                anomalies.append(self.image(f"anomaly{end}", caption, change.anomaly_figure(rows)))
        parts["change"] = anomalies + parts["change"]
        return parts

    def _ranges(self, index: int, models: dict[str, CovarianceModel]) -> Iterator[Drawn]:
        for name in (name for name, model in models.items() if model.family.has_ranges):
            figure = region_atlas.ranges_figure(region_atlas.column_of(self.run, name, index), self.run.variables)
            yield Drawn(f"ranges-{name}", f"How far correlation reaches before it falls to 1/e, by {name}.", figure)

    def detail(self, index: int) -> dict[str, Any]:
        context = Context.of(self.run)
        results = self.results.sel(region=index)
        stored = self.run.fits(index)
        entries = {name: stored[name] for name in self.run.models if "model" in stored.get(name, ())}
        models = {name: CovarianceModel.validated(entry["model"]) for name, entry in entries.items()}
        shown = [tables.fits(entries)] if entries else []
        shown += [tables.scores(self.results.sel(region=[index]))] if context.job.evaluate else []
        ranked = registry.comparable(entries)
        groups = {"Estimates (standard errors)": ranked}
        groups |= {f"Estimates of {name}": [name] for name in entries if name not in ranked}
        models = {name: models[name] for name in of_residuals(models)}
        drawn: Iterable[Drawn] = []
        if models:
            region = context.region(self.run.placement(index), method_of(next(iter(models))))
            drawn = chain(_region_figures(region, models, results), self._ranges(index, models))
        elif context.job.evaluate:
            drawn = [Drawn("errors", ERRORS, figures.errors(results))]
        return {
            "index": index,
            "name": results["name"].item(),
            "counts": f"{results.n_profiles.item():,} profiles and {results.n_points.item():,} points fitted; "
            f"{results.n_withheld.item():,} points withheld",
            "notes": results.region_notes.item(),
            "tables": [_table(frame) for frame in shown],
            "estimates": {
                title: _table(tables.estimates({n: entries[n] for n in names}))
                for title, names in groups.items()
                if names
            },
            "images": [self.image(f"region-{index}-{name}", caption, figure) for name, caption, figure in drawn],
        }


def _detailed(run: StoredRun, done: list[int], asked: list[int] | None) -> list[int]:
    for index in asked or ():
        if index not in done:
            raise InputError(
                f"region {index} has no fit to show; the fitted ones start {', '.join(map(str, done[:10]))}"
            )
    if asked is not None:
        return list(dict.fromkeys(asked))
    return done if len(done) <= ALL_DETAILED else sorted(sorted(done, key=run.n_points.__getitem__)[-DETAILED_OF_MANY:])


def write_report(run: StoredRun, regions: list[int] | None = None, save_as: str | None = None) -> str:
    if save_as:
        require_choice("--figures", save_as, ("png", "pdf"))
    run.require_ingested()
    everything = load_results(run).load()
    job = run.job
    done = [index for index in range(len(run.keys)) if "done" in run.outcomes(index).values()]
    results = everything.isel(region=done)
    detailed = _detailed(run, done, regions)
    listed = tables.regions(
        everything.isel(region=(everything.n_profiles > 0).values | (job.regions.centres is not None))
    )
    frames = {"regions": listed}
    builder = _Builder(run, results, save_as)
    page: dict[str, Any] = {"verdict": [], "warnings": []}
    page |= dict.fromkeys(
        ("ocean", "section", "series", "change", "scores", "suspects", "overview", "atlas", "true_model", "covariates")
    )
    if done:
        frames["estimates"] = tables.long_form(results, "model")
        page |= {"verdict": tables.verdict(results), "warnings": tables.warnings(results)}
        page |= builder.sea()
        suspects = suspect_table(run, done if "suspect_floats" in results else [])
        if len(suspects):
            frames["suspect_floats"] = suspects.drop(columns="label")
            page["suspects"] = _table(frames["suspect_floats"])
            page["suspect_figures"] = [builder.image(*drawn) for drawn in suspect_figures(run, suspects)]
        fitted = np.isfinite(results.aic).any("model").sum()
        if fitted >= (1 if save_as else FEWEST_TO_MAP):
            drawn = overview.estimates(results, job.regions.grid_degrees)
            image = builder.image("overview", "Estimates at each region's centre.", drawn)
            page["overview"] = image if fitted >= FEWEST_TO_MAP else None
        if beside_truth := true_model_figure(run):
            page["true_model"] = builder.image(*beside_truth)
        drawings = chain(covariate_figures(run, results), ocean_views.added_eddies(run))
        page["covariates"] = [builder.image(*drawn) for drawn in drawings]
        page["atlas"] = [builder.image(*drawn) for drawn in atlas_figures(run, results)]
        if job.evaluate:
            frames["scores"] = tables.long_form(results, "predictor")
            page["scores"] = _table(tables.scores(results))
    for name, frame in frames.items():
        run.folder.write(f"tables/{name}.csv", csv_text(frame).encode("utf-8-sig"), durable=False)
    with serial_blas:
        details = [builder.detail(index) for index in track(detailed, "Drawing regions")]
    environment = jinja2.Environment(autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True)
    html = environment.from_string(files("gpuargo.report").joinpath("page.html").read_text("utf-8")).render(
        **page,
        title=os.path.basename(run.folder.location),
        inputs=[os.path.basename(path.rstrip("/")) for path in job.data.input[:5]],
        job=job,
        status=describe_status(run.status(), 3).splitlines(),
        regions=_table(listed) | {"detailed": detailed},
        details=details,
        viewer_script=files("gpuargo.report").joinpath("viewer.js").read_text("utf-8"),
        version=__version__,
        credit=ARGO_CREDIT,
    )
    run.folder.write("report.html", html.encode("utf-8", "replace"))
    return run.folder.path("report.html")
