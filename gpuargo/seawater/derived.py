"""The fields that are derived from temperature and salinity.

Each is one function and one row of `FIELDS`. From that row it reaches maps, members, series, CF files and the report.
Its errors are those of the function applied to each member.
"""

from collections.abc import Callable, Iterable
from dataclasses import dataclass

import numpy as np

from gpuargo.errors import InputError
from gpuargo.models import vertical
from gpuargo.seawater.water import WaterColumns
from gpuargo.variables import MAX_PRESSURE, VARIABLES

COLUMN_PRESSURES = vertical.LEVELS  # on which a field of the whole column is found, whatever else is mapped
FEWEST_MEMBERS = 30  # for the errors, which are then good to 13%
# de Boyer Montégut and others (2004): the depth at which density exceeds that at 10 dbar by this, in kg m⁻³.
MIXED_LAYER_STEP = 0.03
MIXED_LAYER_TOP = 10.0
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
    compute: Callable[[WaterColumns], np.ndarray]


def conservative_temperature(water: WaterColumns) -> np.ndarray:
    return water.conservative_temperature


def potential_density(water: WaterColumns) -> np.ndarray:
    return water.sigma0


def mixed_layer_depth(water: WaterColumns) -> np.ndarray:
    """NaN where the column ends before the step is reached."""
    import gsw

    inside = water.pressures >= MIXED_LAYER_TOP
    pressure = water.pressures[inside]
    density = water.sigma0[:, inside]
    excess = density - density[:, :1] - MIXED_LAYER_STEP
    is_mixed = excess < 0
    below = is_mixed.argmin(1)
    under, over = (np.take_along_axis(excess, rows[:, None], 1)[:, 0] for rows in (below, below - 1))
    with np.errstate(invalid="ignore", divide="ignore"):
        base = pressure[below] - (pressure[below] - pressure[below - 1]) * under / (under - over)
    return -gsw.z_from_p(np.where(below > 0, base, np.nan), water.places.latitude[:, None])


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
        name="mixed_layer_depth",
        long_name=f"mixed-layer depth, by {MIXED_LAYER_STEP:g} kg m-3 from {MIXED_LAYER_TOP:g} dbar",
        units="m",
        cf_units="m",
        standard_name="ocean_mixed_layer_thickness_defined_by_sigma_theta",
        colours="deep",
        on_pressures=False,
        compute=mixed_layer_depth,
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
    needs_column = any(not FIELDS[name].on_pressures for name in names)
    return sorted({*map(float, pressures), *(COLUMN_PRESSURES.tolist() if needs_column else ())})


def computed(names: Iterable[str], water: WaterColumns) -> dict[str, np.ndarray]:
    """`water` is on the `pressures_for` these fields."""
    fields = [FIELDS[name] for name in names]
    column = water if all(field.on_pressures for field in fields) else water.on(COLUMN_PRESSURES)
    return {field.name: field.compute(water if field.on_pressures else column) for field in fields}
