"""A simulated basin with a known m3, and the job that sweeps it."""

from pathlib import Path

import numpy as np

from gpuargo.data.export import to_dataset, write_table
from gpuargo.data.folder import Folder
from gpuargo.display import text_table
from gpuargo.inference.simulate import draws
from gpuargo.models.covariance_model import CovarianceModel
from gpuargo.models.parameters import get
from gpuargo.points import Points
from gpuargo.sweep.run import Run

TRUTH = {
    "family": "m3",
    "smoothness": 1.0,
    "range_km": 140.0,
    "range_dbar": 220.0,
    "nugget": 0.01,
    "rho": 0.65,
    "temperature": {"north": 0.2, "east": -0.15, "vertical": [0.5, -0.45, 0.2, 0.05, -0.08, 0.03]},
    "salinity": {"north": 0.025, "east": 0.02, "vertical": [0.07, -0.06, 0.04, -0.015, 0.01, 0.003]},
}
JOB = """\
[data]
input = ["basin.parquet"]

[regions]
centres = [[-31, -26], [-35, -18]]
radius_km = 500

[fit]
models = ["m1", "m2", "m3", "m4"]

[evaluate]
withhold = "profiles"

[report]
"""


def simulated_profiles(
    profiles: int, levels: int, box: tuple[float, float, float, float] = (-40, -26, -31, -13), seed: int = 0
) -> Points:
    """Profiles scattered over south, north, west and east, with levels that thin out with depth as Argo's do."""
    random = np.random.default_rng(seed)
    latitude, longitude = (random.uniform(*side, (profiles, 1)).round(3) for side in (box[:2], box[2:]))
    pressure = 1995 * ((np.arange(levels) + random.uniform(0, 1, (profiles, 1))) / levels) ** 1.5 + 2
    targets = Points.at(latitude, longitude, pressure.round(2))
    targets.profile[:] = np.repeat(np.arange(profiles), levels)
    return targets.with_values(draws(CovarianceModel.validated(TRUTH), targets, seed, 1, backend="cpu")[0])


def write_job(folder: Path) -> Path:
    write_table(to_dataset(simulated_profiles(300, 30)), folder / "basin.parquet")
    Folder(folder).write("job.toml", JOB.encode())
    return folder / "job.toml"


def beside_truth(run: Run) -> str:
    fits = [fit for index in range(len(run.keys)) if (fit := run.fits(index).get("m3"))]
    rows = []
    for p in CovarianceModel.validated(TRUTH).free:
        pairs = [(get(fit["model"], p.path), get(fit["standard_errors"], p.path) or np.nan) for fit in fits]
        rows.append([p.name, f"{get(TRUTH, p.path):g}", *(f"{value:.3g} ± {error:.2g}" for value, error in pairs)])
    return text_table(["m3", "truth", *(f"region {k}" for k in range(len(fits)))], rows)
