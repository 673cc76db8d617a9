"""The second job: an objective analysis of measured values, level by level, with a climatology of its own."""

import calendar

import numpy as np

from gpuargo.analysis.fitting import AnalysisFitter
from gpuargo.analysis.predictor import AnalysisPredictor
from gpuargo.errors import log
from gpuargo.inference.method import Method
from gpuargo.inference.region import Region, RegionSource, as_measured
from gpuargo.inference.settings import FitSettings
from gpuargo.models.covariance_model import CovarianceModel
from gpuargo.models.family import Family
from gpuargo.points import Points
from gpuargo.sphere import Centre
from gpuargo.times import calendar_month

MARGIN = np.timedelta64(31, "D")  # beyond the ends of a record


class Analysis(Method):
    offers = frozenset({"values", "months", "members", "derived", "trend", "baseline", "series"})
    about_mean_error = "include the uncertainty of the climatology, from which anomalies are taken"
    max_distance_km = None  # Its errors grow in the gaps between floats, and a hole would bias an area's mean.
    chunk_cells = 60  # A region on a chunk's edge is loaded and factored again for the next.
    sample_cells = 200

    def check(self, points: Points) -> None:
        """Any values will do."""

    def warn_of_conditioning(self, family: Family) -> None:
        log.warning(
            "%s is kriging all levels jointly, which ignores topographic barriers and bad floats. "
            "`predict` with its default conditioning and profiles takes account of both",
            family.name,
        )

    def warn_of_times(self, record: np.ndarray, wanted: np.ndarray) -> None:
        unseen = np.setdiff1d(calendar_month(wanted), calendar_month(record))
        if len(unseen):
            names = ", ".join(calendar.month_name[month] for month in unseen)
            log.warning("no year has data for %s, so the season there is a guess, with wide errors", names)
        years = wanted.astype("M8[Y]")
        outside = (wanted < record.min() - MARGIN) | (wanted > record.max() + MARGIN)
        outside |= ~np.isin(years, record.astype("M8[Y]"))
        if outside.any():
            listed = ", ".join(np.unique(years[outside]).astype(str))
            log.warning(
                "times in %s lie outside the record or in a year without data, so they are extrapolated", listed
            )

    def prepare(self, source: RegionSource) -> Region:
        """Every level counts, since thinning a profile would move its thermocline."""
        return as_measured(source, None)

    def fitter(self, points: Points, settings: FitSettings, centre: Centre | None = None) -> AnalysisFitter:
        return AnalysisFitter(points, settings, centre)

    def predictor(self, model: CovarianceModel, region: Region, backend: str) -> AnalysisPredictor:
        return AnalysisPredictor(model, region.everything, backend)
