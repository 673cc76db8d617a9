"""A section as a CF Dataset."""

from typing import NamedTuple

import numpy as np
import xarray as xr

from gpuargo.products import cf
from gpuargo.products.section.stations import Stations
from gpuargo.seawater import derived
from gpuargo.times import Times


class SectionVariable(NamedTuple):
    long_name: str
    units: str
    standard_name: str | None = None


SVERDRUPS = "sverdrup"  # To CF, Sv is the sievert.
ACROSS = f"to the left of the path, {derived.REFERENCE}"
OF_FLOW = {
    derived.SPEED: SectionVariable(f"geostrophic velocity {ACROSS}", "m s-1"),
    "cumulative_transport": SectionVariable(f"geostrophic transport from the start, {ACROSS}", SVERDRUPS),
    "transport": SectionVariable(f"geostrophic transport {ACROSS}", SVERDRUPS, "ocean_volume_transport_across_line"),
}


def attributes_of(name: str, part: str) -> dict[str, str]:
    """`part` is `value`, `anomaly`, `sd` or `members`."""
    field = derived.find(name)
    what = OF_FLOW.get(name) or SectionVariable(
        field.long_name if field else name, cf.units_for(name), cf.standard_name_for(name)
    )
    prefix = {"anomaly": "anomaly of ", "sd": "standard error of ", "members": "conditional simulations of "}
    attributes = {"long_name": prefix.get(part, "") + what.long_name, "units": what.units}
    if what.standard_name and part != "anomaly":
        attributes["standard_name"] = what.standard_name + (" standard_error" if part == "sd" else "")
    return attributes | {"coverage_content_type": "qualityInformation" if part == "sd" else "modelResult"}


def section_frame(stations: Stations, pressures: list[float], times: Times, members: int, model: str) -> xr.Dataset:
    summary = (
        f"A section of the {model} analysis. Geostrophic flow is {derived.REFERENCE}, and is left out where the sea is "
        "shallower than that at the ends of the path or beside land. Its standard errors are the mapping's, and do not "
        "count any flow at the reference."
    )
    attributes = cf.described("A section of Argo temperature and salinity", summary, "section") | {"model": model}
    dataset = xr.Dataset(attrs=attributes)
    dataset.coords["distance"] = (
        "distance",
        stations.distance_km,
        {"long_name": "distance along the path", "units": "km"},
    )
    for name in ("latitude", "longitude"):
        degrees = np.round(getattr(stations, name), 9)
        dataset.coords[name] = "distance", degrees, {"standard_name": name, "long_name": name, "units": cf.UNITS[name]}
    return cf.with_times(cf.with_members(cf.with_pressures(dataset, pressures), members), times)


def span_in_words(section: xr.Dataset) -> str:
    """Of a section at one time."""
    if "time_bounds" not in section:
        return str(section.time.values.astype("M8[D]")) if "time" in section.coords else "All the data"
    first, after = section.time_bounds.values.astype("M8[M]")
    return str(first) if after == first + 1 else f"Mean of {first} to {after - 1}"


def transport_in_words(section: xr.Dataset) -> list[str]:
    """No lines if it has no transport."""
    if "transport" not in section or section.transport.isnull().all():
        return []
    times = [section.isel(time=k) for k in range(section.sizes["time"])] if "time" in section.dims else [section]
    lines = [f"{span_in_words(at)}: {at.transport.item():.1f} ± {at.transport_sd.item():.1f} Sv" for at in times]
    return [f"Transport {ACROSS}, ± one standard error", *lines]
