"""The fields that are derived from temperature and salinity.

Each is one function and one row of `FIELDS`. From that row it reaches maps, members, series, CF files and the report.
Its errors are those of the function applied to each member.
"""

from collections.abc import Callable, Iterable
from dataclasses import dataclass

import numpy as np

from gpuargo.errors import InputError
from gpuargo.models import vertical
from gpuargo.seawater.mixed_layer import MIXED_LAYER_STEP, MIXED_LAYER_TOP
from gpuargo.seawater.water import WaterColumns
from gpuargo.variables import MAX_PRESSURE, VARIABLES

COLUMN_PRESSURES = vertical.LEVELS  # on which a field of the whole column is found, whatever else is mapped
FEWEST_MEMBERS = 30  # for the errors, which are then good to 13%
MIXED_LAYER = "mixed_layer_depth"
GRAVITY = 9.7963  # TEOS-10's, in m s⁻²


@dataclass(frozen=True, kw_only=True)
class DerivedField:
    name: str
    long_name: str
    units: str  # as people write them
    cf_units: str
    standard_name: str | None = None  # in the CF table
    colours: str  # the name of its colour map in cmocean
    # A field is either on the pressures, (places, pressures, versions), or of the whole column, (places, versions).
    # For the second kind, `compute` is given the water on COLUMN_PRESSURES.
    on_pressures: bool
    needs: tuple[str, ...] = VARIABLES
    compute: Callable[[WaterColumns], np.ndarray] | None  # The mixed layer has none, being mapped from profiles.


def conservative_temperature(water: WaterColumns) -> np.ndarray:
    return water.conservative_temperature


def potential_density(water: WaterColumns) -> np.ndarray:
    return water.sigma0


def steric_height(water: WaterColumns) -> np.ndarray:
    import gsw

    pressure = water.pressures
    volume = gsw.specvol_anom_standard(water.absolute_salinity, water.conservative_temperature, pressure[:, None])
    edges = np.concatenate([[0], (pressure[1:] + pressure[:-1]) / 2, pressure[-1:]])
    return volume.mT @ np.diff(edges) * 1e4 / GRAVITY


_ROWS = [
    DerivedField(
        name="conservative_temperature",
        long_name="conservative temperature",
        units="°C",
        cf_units="degree_Celsius",
        standard_name="sea_water_conservative_temperature",
        colours="thermal",
        on_pressures=True,
        compute=conservative_temperature,
    ),
    DerivedField(
        name="potential_density",
        long_name="potential density anomaly at 0 dbar",
        units="kg m⁻³",
        cf_units="kg m-3",
        standard_name="sea_water_sigma_theta",
        colours="dense",
        on_pressures=True,
        compute=potential_density,
    ),
    DerivedField(
        name=MIXED_LAYER,
        long_name=f"mixed-layer depth, by {MIXED_LAYER_STEP:g} kg m-3 from {MIXED_LAYER_TOP:g} dbar",
        units="m",
        cf_units="m",
        standard_name="ocean_mixed_layer_thickness_defined_by_sigma_theta",
        colours="deep",
        on_pressures=False,
        compute=None,
    ),
    DerivedField(
        name="steric_height",
        long_name=f"steric height of the surface over {MAX_PRESSURE:g} dbar",
        units="m",
        cf_units="m",
        colours="matter",
        on_pressures=False,
        compute=steric_height,
    ),
]
FIELDS = {field.name: field for field in _ROWS}
USUAL = ("potential_density", "mixed_layer_depth", "steric_height")  # what `derived = true` asks for


def require_variables(names: Iterable[str], variables: tuple[str, ...]) -> None:
    for name in names:
        needs = FIELDS[name].needs
        if not set(needs) <= set(variables):
            raise InputError(f"{name} needs both {' and '.join(needs)}, and the data have {variables[0]} alone")


def pressures_for(names: Iterable[str], pressures: Iterable[float]) -> list[float]:
    """Those that must be kriged, to have these fields beside these pressures."""
    needs_column = any(FIELDS[name].compute and not FIELDS[name].on_pressures for name in names)
    return sorted({*map(float, pressures), *(COLUMN_PRESSURES.tolist() if needs_column else ())})


def computed(names: Iterable[str], water: WaterColumns) -> dict[str, np.ndarray]:
    """`water` is on the `pressures_for` these fields."""
    fields = {}
    for field in (FIELDS[name] for name in names):
        if field.compute:
            fields[field.name] = field.compute(water if field.on_pressures else water.on(COLUMN_PRESSURES))
    return fields
