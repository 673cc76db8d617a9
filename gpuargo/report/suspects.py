"""The floats that are weighed down: where they are, and how far each of their profiles is off."""

from collections.abc import Iterator

import numpy as np
import pandas as pd
from matplotlib import colormaps
from matplotlib.figure import Figure

from gpuargo import sphere
from gpuargo.products.audit import make_audit
from gpuargo.report.drawn import Drawn
from gpuargo.report.ocean_views import date_axis
from gpuargo.report.style import NARROW, chart, panels
from gpuargo.sweep.context import Context
from gpuargo.sweep.run import StoredRun
from gpuargo.variables import VARIABLE

MOST_DRAWN = 12  # floats, whose misfits take some seconds each
MOST_NAMED = 25
COLUMNS = 3
UNITS = {name: variable.units for name, variable in VARIABLE.items()} | {"pressure": "dbar"}


def suspect_table(run: StoredRun, regions: list[int]) -> pd.DataFrame:
    """A row for each float and sensor that some region weighs down. Those that most regions name come first."""
    rows = []
    for index in regions:
        for entry in run.fits(index).values():
            for each in entry.get("model", {}).get("suspects", ()):
                place = sphere.place_name(*run.centres[index])
                rows.append((each["float_id"], each["name"], each["variable"], each["offset"], place))
    table = pd.DataFrame(rows, columns=["label", "float", "variable", "offset", "near"])
    summaries = {"offset": ("offset", "median"), "regions": ("offset", "size"), "near": ("near", "first")}
    table = table.groupby(["label", "float", "variable"], as_index=False).agg(**summaries)
    return table.sort_values("regions", ascending=False, kind="stable")


def _tracks(run: StoredRun, floats: pd.DataFrame) -> Figure:
    heads, _ = Context.of(run).record.profiles(identified=True)
    heads = heads[np.isin(heads.float_or_profile, floats.label)]
    heads = heads[np.argsort(heads.days, kind="stable")]
    longitude = sphere.continuous(heads.longitude)
    height = np.clip(0.8 + 6 * (np.ptp(heads.latitude) + 10) / (np.ptp(longitude) + 10), 3, 6)
    figure, axes = panels(1, 1, height, width=NARROW)
    chart(axes[0, 0], heads.latitude, longitude, 5)
    for k, (label, name) in enumerate(zip(floats.label, floats["float"])):
        own = heads.float_or_profile == label
        colour = colormaps["Dark2"](k % 8)
        axes[0, 0].plot(longitude[own], heads.latitude[own], ".", color=colour, markersize=4, zorder=3)
        if own.any() and k < MOST_NAMED:
            last = longitude[own][-1], heads.latitude[own][-1]
            axes[0, 0].annotate(
                name, last, (4, 4), textcoords="offset points", color=colour, fontsize=9, parse_math=False
            )
    return figure


def _misfits(run: StoredRun, suspects: pd.DataFrame) -> Figure:
    audit = make_audit(run, None, suspects.label.tolist()).to_dataframe()
    columns = min(len(suspects), COLUMNS)
    rows = -(-len(suspects) // columns)
    figure, axes = panels(rows, columns, 0.3 + 2.0 * rows, width=NARROW)
    for ax, name, sensor in zip(axes.flat, suspects["float"], suspects.variable):
        own = audit[audit.float_id.astype(str) == name]
        is_timed = own.time.notna().any()
        ax.axhline(0, color="#bbbbbb", linewidth=0.8)
        ax.plot(own.time if is_timed else np.arange(len(own)), own[f"{sensor}_misfit"], ".", color="#d5451b")
        ax.set_title(f"{name}\n{sensor} ({UNITS[sensor]})", fontsize=10, parse_math=False)
        ax.tick_params(labelsize=8)
        if is_timed:
            date_axis(ax, most_ticks=4)
    for ax in axes.flat[len(suspects) :]:
        ax.remove()
    return figure


def suspect_figures(run: StoredRun, suspects: pd.DataFrame) -> Iterator[Drawn]:
    yield Drawn("suspects", "Where their profiles are.", _tracks(run, suspects.drop_duplicates("label")))
    caption = "Each profile's misfit: the offset that best explains its difference from the other floats."
    if len(suspects) > MOST_DRAWN:
        caption += f" These are the first {MOST_DRAWN}, and gpuargo audit has them all."
    yield Drawn("misfits", caption, _misfits(run, suspects[:MOST_DRAWN]))
