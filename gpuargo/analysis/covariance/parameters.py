"""A model of the analysis as one typed object. Nothing else in `analysis` reads or writes its plain form."""

from collections.abc import Iterable
from dataclasses import asdict, dataclass

import numpy as np

from gpuargo.models.coordinates import FactorGrid
from gpuargo.models.covariance_model import CovarianceModel
from gpuargo.models.fields import AnalysisFamily, Field, Spreads
from gpuargo.sphere import Centre

PRESSURE = "pressure"  # the sensor that is not one of the variables


@dataclass(frozen=True)
class Suspect:
    """A float whose sensor disagrees with its neighbours'."""

    float_id: int
    name: str  # the float's label, as the data give it
    variable: str  # or PRESSURE
    offset: float  # from its neighbours, in the sensor's units

    @property
    def sensor(self) -> tuple[int, str]:
        return self.float_id, self.variable

    def spoils(self, variable: str) -> bool:
        return self.variable in (variable, PRESSURE)


@dataclass(frozen=True)
class AnalysisParameters:
    centre: Centre  # a place in the basin that was fitted
    levels: np.ndarray  # the pressures on which it is kriged
    fields: list[Field]
    spreads: dict[str, Spreads]  # on the levels, by the name that a field gives as its `spread`
    calibration: FactorGrid | None  # factors on its errors, by depth and place
    suspects: tuple[Suspect, ...]
    prior_centre: dict[str, float]  # by each parameter's name, of a model that has been fitted

    @classmethod
    def of(cls, model: CovarianceModel) -> "AnalysisParameters":
        assert isinstance(model.family, AnalysisFamily)
        spec = model.spec
        fields = model.family.fields(spec, model.variables)
        return cls(
            centre=centre_of(spec),
            levels=np.array(spec["levels"]),
            fields=fields,
            spreads={field.spread: spec[field.spread] for field in fields},
            calibration=FactorGrid.of(spec["calibration"]) if "calibration" in spec else None,
            suspects=tuple(Suspect(**suspect) for suspect in spec.get("suspects", ())),
            prior_centre=spec.get("prior_centre", {}),
        )

    def on_levels(self, field: Field) -> np.ndarray:
        """One of its own fields' covariance within a column: (levels, variables, levels, variables)."""
        return field.on_levels(self.levels, self.spreads[field.spread])


def centre_of(spec: dict) -> Centre:
    latitude, longitude = spec["centre"]
    return latitude, longitude


def amendment(suspects: Iterable[Suspect]) -> dict:
    """The keys of a plain form that give it these suspects."""
    return {"suspects": [asdict(suspect) for suspect in suspects]}


def with_suspects(model: CovarianceModel, suspects: Iterable[Suspect]) -> CovarianceModel:
    return CovarianceModel(model.spec | amendment(suspects), model.structure)


def with_spreads_of(model: CovarianceModel, spec: dict) -> CovarianceModel:
    """With those of another plain form, for each variable that it has."""
    spreads = {name: dict(own) | spec[name] for name, own in AnalysisParameters.of(model).spreads.items()}
    return CovarianceModel.of(model.spec | spreads)


def finished(
    model: CovarianceModel, calibration: dict, suspects: Iterable[Suspect], prior_centre: dict[str, float]
) -> dict:
    """The plain form of a fit's result."""
    return model.spec | {"calibration": calibration} | amendment(suspects) | {"prior_centre": prior_centre}
