"""The paper's model beside the one that its data were simulated from, as the demo leaves them."""

import numpy as np
import xarray as xr

from gpuargo.inference.calibration import Z_90
from gpuargo.inference.estimators.estimate import Uncertainty
from gpuargo.models import registry
from gpuargo.models.covariance_model import CovarianceModel
from gpuargo.paper import colocated
from gpuargo.products.atlas.by_depth import atlas_of
from gpuargo.report.atlas import TITLES
from gpuargo.report.drawn import Drawn
from gpuargo.report.style import NARROW, colour_of, depth_axis, legend, panels
from gpuargo.sweep.run import StoredRun

TRUE_MODEL = "truth.json"
PAPER_RUN = "paper"  # the folder of that run, inside the demo's
SHORT_TITLES = TITLES | {"correlation": "Their correlation"}


def beside_true_model(run: StoredRun, pressures: np.ndarray) -> tuple[xr.Dataset, np.ndarray]:
    """The atlas of the run's first region, and the truth there: (pressures, FIELDS)."""
    truth = CovarianceModel.validated(run.folder.read_json(TRUE_MODEL) or {})
    no_errors = Uncertainty(np.zeros((len(truth.free), len(truth.free))))
    fitted = atlas_of(run, registry.preferred(run.models).name, pressures).isel(region=0)
    return fitted, colocated.of_model(truth, no_errors, run.centres[0], pressures)[0]


def true_model_figure(run: StoredRun) -> Drawn | None:
    """If the run or its `PAPER_RUN` has a truth."""
    folder = next((each for each in (run.folder, run.folder / PAPER_RUN) if each.exists(TRUE_MODEL)), None)
    if folder is None:
        return None
    fitted, truth = beside_true_model(StoredRun(str(folder)), colocated.LEVELS)
    model = fitted.attrs["model"]
    figure, axes = panels(1, len(colocated.FIELDS), 4.0, width=NARROW, sharey=True)
    for ax, name, true in zip(axes[0], colocated.FIELDS, truth.T):
        band = (fitted[name] + side * Z_90 * fitted[f"{name}_se"] for side in (-1, 1))
        ax.fill_betweenx(fitted.pressure, *band, color=colour_of(model), alpha=0.25, linewidth=0, label="90% interval")
        ax.plot(fitted[name], fitted.pressure, color=colour_of(model), label=model)
        ax.plot(true, fitted.pressure, "--", color="#c44e00", label="truth")
        ax.plot(fitted[f"{name}_observed"], fitted.pressure, ".", color=colour_of("empirical"), label="the data's own")
        depth_axis(ax, SHORT_TITLES[name])
    axes[0, -1].set_xlim(-1, 1)
    legend(figure, axes[0, 0])
    return Drawn("true-model", f"{model}, fitted to residuals that were drawn from a known {model}.", figure)
