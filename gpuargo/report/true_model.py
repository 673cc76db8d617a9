"""The paper's model beside the one that its data were simulated from, as the demo leaves them."""

import numpy as np
import xarray as xr

from gpuargo.inference.estimators.estimate import Uncertainty
from gpuargo.models import registry
from gpuargo.models.covariance_model import CovarianceModel
from gpuargo.paper import colocated
from gpuargo.report.atlas import TITLES
from gpuargo.report.drawn import Drawn
from gpuargo.report.region_atlas import column_of, draw_curves
from gpuargo.report.style import NARROW, depth_axis, legend, panels
from gpuargo.sweep.run import StoredRun

TRUE_MODEL = "truth.json"
PAPER_RUN = "paper"  # the folder of that run, inside the demo's
SHORT_TITLES = TITLES | {"correlation": "Their correlation"}


def beside_true_model(run: StoredRun, pressures: np.ndarray) -> tuple[list[xr.Dataset], np.ndarray]:
    """In the run's first region: the true family's atlas and any with ranges; and the truth, (pressures, FIELDS)."""
    truth = CovarianceModel.validated(run.folder.read_json(TRUE_MODEL) or {})
    no_errors = Uncertainty(np.zeros((len(truth.free), len(truth.free))))
    shown = [family.name for family in registry.among(run.models) if family is truth.family or family.has_ranges]
    columns = [column_of(run, name, 0, pressures) for name in shown]
    return columns, colocated.of_model(truth, no_errors, run.centres[0], pressures)[0]


def true_model_figure(run: StoredRun) -> Drawn | None:
    """If the run or its `PAPER_RUN` has a truth."""
    folder = next((each for each in (run.folder, run.folder / PAPER_RUN) if each.exists(TRUE_MODEL)), None)
    if folder is None:
        return None
    columns, truth = beside_true_model(StoredRun(str(folder)), colocated.LEVELS)
    models = [column.attrs["model"] for column in columns]
    figure, axes = panels(1, len(colocated.FIELDS), 4.0, width=NARROW, sharey=True)
    for ax, name, true in zip(axes[0], colocated.FIELDS, truth.T):
        draw_curves(ax, columns, name)
        ax.plot(true, colocated.LEVELS, "--", color="#c44e00", label="truth")
        depth_axis(ax, SHORT_TITLES[name])
    axes[0, -1].set_xlim(-1, 1)
    legend(figure, axes[0, 0], columns=2)
    caption = f"{' and '.join(models)}, fitted to residuals that were drawn from a known {models[0]}."
    return Drawn("true-model", caption, figure)
