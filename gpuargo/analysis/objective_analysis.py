"""The second job: an objective analysis of measured values, level by level, with a climatology of its own."""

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


class Analysis(Method):
    offers = frozenset({"values", "months", "members", "derived", "series"})
    about_mean_error = "include the uncertainty of the climatology, from which anomalies are taken"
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

    def prepare(self, source: RegionSource) -> Region:
        """Every level counts, since thinning a profile would move its thermocline."""
        return as_measured(source, None)

    def fitter(self, points: Points, settings: FitSettings, centre: Centre | None = None) -> AnalysisFitter:
        return AnalysisFitter(points, settings, centre)

    def predictor(self, model: CovarianceModel, region: Region, backend: str) -> AnalysisPredictor:
        return AnalysisPredictor(model, region.everything, backend)
