"""The variables that gpuargo maps, and how deep it maps them. It needs the standard library alone."""

from dataclasses import dataclass

MAX_PRESSURE = 2000.0  # dbar: the depth of core Argo floats. Deeper data are left out.
DEPTH_RANGE = f"0 to {MAX_PRESSURE:g} dbar"  # as messages state it


@dataclass(frozen=True)
class MeasuredVariable:
    """One measured quantity. Each number is in its own units."""

    name: str
    initial: str
    units: str  # as people write them
    cf_units: str
    standard_name: str  # in the CF table
    colours: str  # the name of its colour map in cmocean
    typical: float  # of the sea water that is assumed where nothing better is known
    measured_above: float  # Values whose median is over this are measurements, since residuals lie about zero.
    possible: tuple[float, float]  # No sea has a value outside these.
    precision: float  # of a float's sensor
    least_offset: float  # that makes a float a suspect. For salinity it is twice what Argo's delayed mode lets pass.
    spread_of_seas: float  # about the standard deviation over all the seas at one depth


TEMPERATURE = MeasuredVariable(
    name="temperature",
    initial="T",
    units="°C",
    cf_units="degree_Celsius",
    standard_name="sea_water_temperature",
    colours="thermal",
    typical=10.0,
    measured_above=4.0,
    possible=(-3.0, 42.0),
    precision=0.005,
    least_offset=0.1,
    spread_of_seas=8.0,
)
SALINITY = MeasuredVariable(
    name="salinity",
    initial="S",
    units="PSU",
    cf_units="1",
    standard_name="sea_water_practical_salinity",
    colours="haline",
    typical=35.0,
    measured_above=10.0,
    possible=(0.0, 50.0),
    precision=0.002,
    least_offset=0.02,
    spread_of_seas=2.5,
)
VARIABLE = {variable.name: variable for variable in (TEMPERATURE, SALINITY)}
VARIABLES = tuple(VARIABLE)  # Their names. Every array of pairs has them in this order.
CF_UNITS = {"latitude": "degrees_north", "longitude": "degrees_east", "pressure": "dbar"}
CF_UNITS |= {name: variable.cf_units for name, variable in VARIABLE.items()}
