"""The variables of a map, with their names, dimensions and CF attributes."""

from dataclasses import dataclass, replace
from typing import Literal, NamedTuple

from gpuargo.products.cf import FULL, from_baseline, per_year, standard_name_for, units_for
from gpuargo.products.maps.requests import ClimatologyRequest, KrigedRequest, TrendRequest, ValuesRequest
from gpuargo.products.maps.sampling import NEAR_DAYS
from gpuargo.seawater import derived
from gpuargo.seawater.layers import quantities_of
from gpuargo.variables import VARIABLES

# What a variable says of its quantity.
PartName = Literal["anomaly", "sd", "value", "members", "trend", "trend_sd", "pctvar", "count"]


class Meaning(NamedTuple):
    suffix: str  # of the variable's name
    long_name: str  # with room for the quantity's
    modifier: str | None  # of the quantity's standard name, where CF has one for this part


MEANINGS: dict[PartName, Meaning] = {
    "anomaly": Meaning("_anomaly", "anomaly of {}", None),
    "sd": Meaning("_sd", "standard error of {}", " standard_error"),
    "value": Meaning("", "{}", ""),
    "members": Meaning("_members", "conditional simulations of {}", ""),
    "trend": Meaning("_trend", "trend of {}", None),
    "trend_sd": Meaning("_trend_sd", "standard error of the trend of {}", None),
    "pctvar": Meaning("_pctvar", "error variance of {}, as a percentage of the variance of its anomalies", None),
}
OF_DERIVED_FIELDS = ("value", "sd", "members")


@dataclass(frozen=True)
class MapVariable:
    name: str
    quantity: str
    part: PartName
    layer: int | None
    on_levels: bool
    attributes: dict[str, str]
    repeats: str | None = None  # the variable of which it is a second name

    @property
    def is_trend(self) -> bool:
        return self.part in ("trend", "trend_sd")

    @property
    def dimensions(self) -> tuple[str, ...]:
        has = {"member": self.part == "members", "time": not self.is_trend, "pressure": self.on_levels}
        return *(name for name in has if has[name]), "latitude", "longitude"


def _is_on_density(request: KrigedRequest, in_layer: bool = False) -> bool:
    return isinstance(request, ValuesRequest) and bool(request.densities) and not in_layer


def _attributes(quantity: str, what: str, part: PartName, request: KrigedRequest, in_layer: bool) -> dict[str, str]:
    """`what` is the quantity in words."""
    meaning = MEANINGS[part]
    kind = "qualityInformation" if part.endswith(("sd", "pctvar")) else "modelResult"
    attributes = {
        "long_name": meaning.long_name.format(what),
        "units": units_for(quantity),
        "coverage_content_type": kind,
    }
    # The error of a mean is not a mean of errors, nor is a field of the mean water a mean of that field.
    is_mean = part in ("value", "anomaly", "members") and not (
        derived.find(quantity) or _is_on_density(request, in_layer)
    )
    if not in_layer and meaning.modifier is not None and (standard_name := standard_name_for(quantity)):
        attributes["standard_name"] = standard_name + meaning.modifier
    if quantity == "depth":
        attributes["positive"] = "down"
    if isinstance(request, ClimatologyRequest):
        attributes["long_name"] = meaning.long_name.format(f"climatological {what}")
        if is_mean:
            attributes["cell_methods"] = "time: mean within years time: mean over years"
        return attributes
    if part == "pctvar":
        attributes["units"] = "percent"
    elif part.startswith("trend"):
        attributes["units"] = per_year(units_for(quantity))
    elif request.months and is_mean:
        attributes["cell_methods"] = "time: mean"
    if part == "anomaly" and request.baseline:
        attributes["long_name"] += f" {from_baseline(request.baseline)}"
    return attributes


def _variable(quantity: str, part: PartName, request: KrigedRequest, layer: int | None = None) -> MapVariable:
    name = quantity
    what = quantity
    on_levels = layer is None
    if field := derived.find(quantity):
        what = field.long_name
        on_levels = field.on_pressures
    if layer is not None:
        top, bottom = request.grid.layers[layer]
        what = f"{'mean ' + quantity if quantity in VARIABLES else 'heat content'} from {top:g} to {bottom:g} dbar"
        name = f"{quantity}_{top:g}_{bottom:g}".replace(".", "p")
    attributes = _attributes(quantity, what, part, request, in_layer=layer is not None)
    return MapVariable(name + MEANINGS[part].suffix, quantity, part, layer, on_levels, attributes)


def _profile_count(request: ValuesRequest) -> MapVariable:
    when = "in the month" if request.months else f"within {NEAR_DAYS} days"
    attributes = {"long_name": f"number of selected profiles in the cell {when}", "units": "1"}
    attributes |= {"standard_name": "number_of_observations", "coverage_content_type": "auxiliaryInformation"}
    return MapVariable("profile_count", "profile", "count", None, False, attributes)


def _parts(request: KrigedRequest, has_values: bool) -> list[PartName]:
    if isinstance(request, ClimatologyRequest):
        return ["sd", "value"]
    parts: list[PartName] = ["anomaly", "sd"]
    if has_values:
        parts.append("value")
    if request.members:
        parts.append("members")
    if isinstance(request, TrendRequest):
        parts += ["trend", "trend_sd"]
    return parts


def variables_of(request: KrigedRequest, variables: tuple[str, ...], has_values: bool) -> list[MapVariable]:
    """Without `has_values`, there is no mean to add to the anomalies."""
    listed = []
    for part in _parts(request, has_values):
        if not _is_on_density(request):
            listed += [_variable(name, part, request) for name in variables]
        elif part in OF_DERIVED_FIELDS:
            listed += [_variable(name, part, request) for name in (*variables, "depth")]
        for layer in range(len(request.grid.layers)):
            listed += [_variable(name, part, request, layer) for name in quantities_of(variables)]
        if isinstance(request, ValuesRequest) and part in OF_DERIVED_FIELDS:
            listed += [_variable(name, part, request) for name in request.fields]
    if isinstance(request, ValuesRequest) and request.sampling:
        listed += [_variable(name, "pctvar", request) for name in variables]
        listed.append(_profile_count(request))
    values = [each for each in listed if each.part == "value" and each.quantity in quantities_of(variables)]
    return listed + [replace(each, name=each.name + FULL, repeats=each.name) for each in values]
