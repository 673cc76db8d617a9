"""mypy finds the mistakes that the typed objects are there to prevent."""

import re
import subprocess
import sys
from pathlib import Path

import pytest

PROGRAM = """
from gpuargo.analysis.covariance.parameters import AnalysisParameters
from gpuargo.method.abilities import DrawsMembers
from gpuargo.method.interface import Predictor
from gpuargo.method.prediction import Ensemble, GridRequest
from gpuargo.paper.method import ResidualPredictor
from gpuargo.sweep.run import StoredRun


def mistakes(
    run: StoredRun, parameters: AnalysisParameters, some: Predictor, paper: ResidualPredictor, request: GridRequest
) -> None:
    print(run.manifest.fingerprint, run.regions.crowded, parameters.suspects)
    print(run.manifest.fingerprnt)  # wrong
    print(run.regions.crowdd)  # wrong
    print(parameters.suspect)  # wrong
    paper.with_members(request, Ensemble(3))  # wrong
    some.with_members(request, Ensemble(3))  # wrong
    if isinstance(some, DrawsMembers):
        some.with_members(request, Ensemble(3))
"""


@pytest.mark.slow
def test_mypy_catches_misspelt_fields_and_members_from_a_method_that_has_none(tmp_path):
    (tmp_path / "program.py").write_text(PROGRAM)
    command = [sys.executable, "-m", "mypy", "--cache-dir", tmp_path / "cache", tmp_path / "program.py"]
    printed = subprocess.run(command, cwd=Path(__file__).parents[1], capture_output=True, text=True).stdout
    wrong = [str(number) for number, line in enumerate(PROGRAM.split("\n"), 1) if line.endswith("# wrong")]
    assert re.findall(r"program.py:(\d+): error", printed) == wrong
