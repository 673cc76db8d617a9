"""The fields that are derived from temperature and salinity.

Each is one row of `FIELDS`. From that row it reaches maps, members, series, sections, CF files and the report. Its
errors are those of its function applied to each member.
"""

import re
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Literal

import numpy as np

from gpuargo.errors import InputError
from gpuargo.seawater import surfaces
from gpuargo.seawater.mapped_water import COLUMN_PRESSURES, MappedWater, around
from gpuargo.seawater.mixed_layer import MIXED_LAYER_STEP, MIXED_LAYER_TOP
from gpuargo.variables import MAX_PRESSURE, TEMPERATURE, VARIABLES

FEWEST_MEMBERS = 30  # for the errors, which are then good to 13%
MIXED_LAYER = "mixed_layer_depth"
SPEED = "geostrophic_velocity"
VELOCITIES = (SPEED, f"{SPEED}_east", f"{SPEED}_north")
ISOTHERM = re.compile(r"isotherm_depth_([m-]?)(\d\d?)(?:[.p](\d{1,3}))?", re.ASCII)
REFERENCE = f"relative to {MAX_PRESSURE:g} dbar"


@dataclass(frozen=True, kw_only=True)
class DerivedField:
    name: str
    long_name: str
    units: str  # as people write them
    cf_units: str
    standard_name: str | None = None  # in the CF table
    colours: str  # the name of its colour map in cmocean
    on_pressures: bool  # Otherwise it is of the whole column.
    reads: Literal["the pressure", "around it", "the column", "profiles"] = "the column"
    needs: tuple[str, ...] = VARIABLES
    compute: Callable[[MappedWater], np.ndarray] | None  # The mixed layer has none, being mapped from profiles.


def _length(
    name: str, long_name: str, colours: str, compute: Callable[[MappedWater], np.ndarray], cf_name: str | None = None
) -> DerivedField:
    return DerivedField(
        name=name,
        long_name=long_name,
        units="m",
        cf_units="m",
        standard_name=cf_name,
        colours=colours,
        on_pressures=False,
        compute=compute,
    )


def _velocity(name: str, what: str, compute: Callable[[MappedWater], np.ndarray]) -> DerivedField:
    return DerivedField(
        name=name,
        long_name=f"geostrophic speed {REFERENCE}" if name == SPEED else f"{what} geostrophic velocity {REFERENCE}",
        units="m s⁻¹",
        cf_units="m s-1",
        standard_name=None if name == SPEED else f"geostrophic_{what}_sea_water_velocity",
        colours="speed" if name == SPEED else "balance",
        on_pressures=True,
        compute=compute,
    )


_ROWS = [
    DerivedField(
        name="conservative_temperature",
        long_name="conservative temperature",
        units="°C",
        cf_units="degree_Celsius",
        standard_name="sea_water_conservative_temperature",
        colours="thermal",
        on_pressures=True,
        reads="the pressure",
        compute=lambda water: water.at_wanted.conservative_temperature,
    ),
    DerivedField(
        name="absolute_salinity",
        long_name="absolute salinity",
        units="g kg⁻¹",
        cf_units="g kg-1",
        standard_name="sea_water_absolute_salinity",
        colours="haline",
        on_pressures=True,
        reads="the pressure",
        compute=lambda water: water.at_wanted.absolute_salinity,
    ),
    DerivedField(
        name="potential_density",
        long_name="potential density anomaly at 0 dbar",
        units="kg m⁻³",
        cf_units="kg m-3",
        standard_name="sea_water_sigma_theta",
        colours="dense",
        on_pressures=True,
        reads="the pressure",
        compute=lambda water: water.at_wanted.sigma0,
    ),
    DerivedField(
        name="buoyancy_frequency_squared",
        long_name="squared buoyancy frequency",
        units="s⁻²",
        cf_units="s-2",
        standard_name="square_of_brunt_vaisala_frequency_in_sea_water",
        colours="amp",
        on_pressures=True,
        reads="around it",
        compute=lambda water: water.buoyancy_frequency_squared,
    ),
    DerivedField(
        name=MIXED_LAYER,
        long_name=f"mixed-layer depth, by {MIXED_LAYER_STEP:g} kg m-3 from {MIXED_LAYER_TOP:g} dbar",
        units="m",
        cf_units="m",
        standard_name="ocean_mixed_layer_thickness_defined_by_sigma_theta",
        colours="deep",
        on_pressures=False,
        reads="profiles",
        compute=None,
    ),
    _length(
        "barrier_layer_thickness",
        f"barrier-layer thickness, by {surfaces.BARRIER_STEP:g} K from {MIXED_LAYER_TOP:g} dbar",
        "rain",
        lambda water: surfaces.barrier_layer_thickness(water.whole),
    ),
    DerivedField(
        name="dynamic_height",
        long_name=f"dynamic height anomaly {REFERENCE}",
        units="m² s⁻²",
        cf_units="m2 s-2",
        colours="matter",
        on_pressures=True,
        compute=lambda water: water.dynamic_height,
    ),
    _velocity(VELOCITIES[0], "", lambda water: np.sqrt(water.velocity[0] ** 2 + water.velocity[1] ** 2)),
    _velocity(VELOCITIES[1], "eastward", lambda water: water.velocity[0]),
    _velocity(VELOCITIES[2], "northward", lambda water: water.velocity[1]),
    _length(
        "steric_height",
        f"steric height of the surface over {MAX_PRESSURE:g} dbar",
        "matter",
        lambda water: water.steric_height,
        "steric_change_in_sea_surface_height",
    ),
    _length(
        "thermosteric_height",
        "part of steric height that is due to temperature",
        "matter",
        lambda water: water.thermosteric_height,
        "thermosteric_change_in_sea_surface_height",
    ),
    _length(
        "halosteric_height",
        "part of steric height that is due to salinity",
        "matter",
        lambda water: water.steric_height - water.thermosteric_height,
        "halosteric_change_in_sea_surface_height",
    ),
]
FIELDS = {field.name: field for field in _ROWS}
USUAL = ("potential_density", "mixed_layer_depth", "steric_height")  # what `derived = true` asks for


def _isotherm(degrees: float) -> DerivedField:
    """CF allows neither a point nor a minus in a name."""
    return DerivedField(
        name=f"isotherm_depth_{degrees:g}".replace(".", "p").replace("-", "m"),
        long_name=f"depth of the {degrees:g} degree isotherm",
        units="m",
        cf_units="m",
        colours="deep",
        on_pressures=False,
        needs=(TEMPERATURE.name,),
        compute=lambda water: surfaces.isotherm_depth(water.whole, degrees),
    )


def find(name: str) -> DerivedField | None:
    if number := ISOTHERM.fullmatch(name):
        sign, whole, decimals = number.groups("0")
        return _isotherm((-1 if sign else 1) * float(f"{whole}.{decimals}") + 0.0)
    return FIELDS.get(name)


def named(name: str) -> DerivedField:
    field = find(name)
    if field is None:
        raise ValueError(f"use one of {', '.join(FIELDS)}, or isotherm_depth_20 with any number of degrees")
    return field


def with_components(names: Iterable[str]) -> list[str]:
    """A speed brings its two components."""
    return list(dict.fromkeys(each for name in names for each in (VELOCITIES if name == SPEED else [name])))


def needs_neighbours(names: Iterable[str]) -> bool:
    return bool(set(names) & set(VELOCITIES))


def require_variables(names: Iterable[str], variables: tuple[str, ...]) -> None:
    for name in names:
        needs = named(name).needs
        if not set(needs) <= set(variables):
            listed = f"both {' and '.join(needs)}" if len(needs) > 1 else needs[0]
            raise InputError(f"{name} needs {listed}, and the data have {variables[0]} alone")


def pressures_for(names: Iterable[str], pressures: Iterable[float]) -> list[float]:
    """Those that must be kriged, to have these fields at these pressures."""
    wanted = np.array(list(pressures), float)
    further = {"around it": around(wanted).ravel(), "the column": COLUMN_PRESSURES}
    return np.unique(np.concatenate([wanted, *(further.get(named(name).reads, []) for name in names)])).tolist()


def computed(names: Iterable[str], water: MappedWater) -> dict[str, np.ndarray]:
    """`water` is on the `pressures_for` these fields."""
    return {field.name: field.compute(water) for field in map(named, names) if field.compute}
