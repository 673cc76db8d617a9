"""The shipped job for the paper's study, from download to report."""

import shutil
import threading
from functools import partial
from http.server import SimpleHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from support.argo_files import write_profiles
from support.runs import results
from support.warm import cli

from gpuargo.sweep.job import read_job

JOB = Path(__file__).parents[2] / "jobs/paper.toml"
BASINS = {"pacific_ocean": (0, 1, 2), "atlantic_ocean": (3, 4), "indian_ocean": (5,)}
EACH_DAY = 4  # profiles at each location
pytestmark = pytest.mark.slow


def write_gdac(root):
    """Daily files for every eighth day, with scattered profiles around the six locations."""
    random = np.random.default_rng(0)
    centres = np.array(read_job(JOB).regions.centres, float)

    def scatter(fields, day, locations):
        places = np.repeat(centres[list(locations)], EACH_DAY, axis=0)
        places += random.uniform(-4, 4, places.shape)
        fields["LATITUDE"][:] = places[:, 0]
        fields["LONGITUDE"][:] = (places[:, 1] + 180) % 360 - 180
        fields["JULD"][:] = (day - pd.Timestamp("1950-01-01")).days + 0.5
        shared = random.normal(size=fields["TEMP"].shape)
        fields["TEMP_ADJUSTED"] += 0.5 * shared
        fields["PSAL_ADJUSTED"] += 0.05 * (shared + random.normal(size=shared.shape))

    for number, day in enumerate(pd.date_range("2016-01-01", "2016-03-31", freq="8D")):
        for basin, locations in BASINS.items():
            path = root / f"geo/{basin}/{day:%Y/%m/%Y%m%d}_prof.nc"
            path.parent.mkdir(parents=True, exist_ok=True)
            edit = partial(scatter, day=day, locations=locations)
            write_profiles(path, "D" * EACH_DAY * len(locations), 1900001 + locations[0], 20 * number + 1, edit=edit)


def test_the_papers_job_runs_from_download_to_report(tmp_path):
    write_gdac(tmp_path / "gdac")
    job = shutil.copy(JOB, tmp_path)
    with ThreadingHTTPServer(
        ("127.0.0.1", 0), partial(SimpleHTTPRequestHandler, directory=tmp_path / "gdac")
    ) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        dates = "--start", "2016-01-01", "--end", "2016-03-31"
        printed = cli("download", *dates, "--out", tmp_path / "argo", "--url", f"http://127.0.0.1:{server.server_port}")
        server.shutdown()
    assert "36 downloaded" in printed.stdout
    cli("sweep", job, "--out", tmp_path / "run")
    found = results(tmp_path / "run")
    assert found.name.values.tolist() == [f"RL{k}" for k in range(1, 7)] and (found.status == "done").all()
    assert (found.aic.sel(model="m3") < found.aic.sel(model="m2")).all() and np.isfinite(found.rmse).all()
    assert "RL6" in (tmp_path / "run/report.html").read_text()
