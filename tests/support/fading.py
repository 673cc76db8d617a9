"""A Matérn covariance whose variance fades with depth."""

import numpy as np

from gpuargo import sphere
from gpuargo.models.family import Family, Headline
from gpuargo.models.parameters import Nugget, Parameter, Positive, nugget_parameters
from gpuargo.models.plan import Component, Kind
from gpuargo.models.registry import register
from gpuargo.schema import Schema


class Plain(Schema):
    family: str
    range_km: Positive
    range_dbar: Positive
    nugget: Nugget
    temperature: Positive | None = None  # the standard deviation at the surface
    salinity: Positive | None = None
    fixed: list[str] | None = None


class Fading(Family):
    name = "fading"
    label = "a Matérn that fades with depth"
    schema = Plain
    headlines = (Headline("range_km", "range (km)", "log"),)

    def parameters(self, spec):
        ranges = [Parameter((name,), "log", (1.0, 2e4)) for name in ("range_km", "range_dbar")]
        return ranges + nugget_parameters(spec) + [Parameter((name,), "log") for name in self.variables(spec)]

    def basis(self, spec, points):
        x, y, z = sphere.position_km(points.latitude, points.longitude).T
        return {"x": x, "y": y, "z": z, "pressure": points.pressure, "fade": np.exp(-points.pressure / 1000)}

    def components(self, spec, variables):
        position = [{axis: 1 / spec["range_km"]} for axis in "xyz"] + [{"pressure": 1 / spec["range_dbar"]}]
        weights = [[{"fade": spec[name]}] for name in variables]
        return [Component.matern(Kind.MATERN_ONE, position, weights, rho=0.0, smoothness=[1.0])]

    def first_guess(self, points, form):
        spreads = {name: float(np.nanstd(points.column(name))) for name in points.observed_variables}
        return {"family": self.name, "range_km": 100.0, "range_dbar": 200.0, "nugget": 0.01} | spreads


register(Fading())
