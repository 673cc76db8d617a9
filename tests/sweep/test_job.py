import shlex
import subprocess
from pathlib import Path

import pytest

from gpuargo import InputError
from gpuargo.sweep.batch import job_script
from gpuargo.sweep.job import Cluster, read_job
from gpuargo.sweep.prepare import check_job

JOB = '# Résidus\n[data]\ninput = ["é.csv"]\n[regions]\ncentres = [[-38, -28]]\n'


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "cp1252"])
def test_job_files_as_people_save_them(tmp_path, encoding):
    (tmp_path / "job.toml").write_bytes(JOB.replace("\n", "\r\n").encode(encoding))
    job = read_job(tmp_path / "job.toml")
    assert job.data.input == [str(tmp_path / "é.csv")]
    assert (job.regions.radius_km, job.regions.min_profiles, job.fit.models) == (900, 20, ["m1", "m2", "m3"])


@pytest.mark.parametrize(
    ("text", "words"),
    [
        (JOB + "radius_kn = 3", "regions.radius_kn; did you mean radius_km"),
        (JOB + "radius_km = -3", "regions.radius_km is -3"),
        (JOB + "radius_km = true", "regions.radius_km is True"),
        (JOB + "radius_km = 2,5", "line 6"),
        (JOB + "grid_degrees = 2", "either centres or grid_degrees"),
        (JOB.replace("-38", "95"), r"regions.centres\[0\]\[0\] is 95"),
        (JOB.replace("centres = [[-38, -28]]", "grid_degrees = 0.001"), "over the limit"),
        (JOB + "[fit]\nmodels = ['m7']", "m7"),
        (JOB + "[fit]\nmodels = ['kuusela-stein']", r"add an \[evaluate\]"),
        (JOB + "[fit]\nfixed = {rho = 1.5}", "rho is 1.5"),
        (JOB + "[select]\nstart = '01/02/2016'", "YYYY-MM-DD"),
        (JOB + "[fitt]", "did you mean fit"),
        (JOB + '[cluster]\nqueue = "a\\nrm -rf x"', "cluster.queue"),
        (JOB + '[cluster]\ndirectives = ["--qos=a\\nrm"]', "cluster.directives"),
        ("[regions]\ngrid_degrees = 2", "data is missing"),
    ],
)
def test_bad_jobs_are_refused(tmp_path, text, words):
    (tmp_path / "job.toml").write_text(text)
    with pytest.raises(InputError, match=words):
        check_job(read_job(tmp_path / "job.toml"))


@pytest.mark.parametrize(
    "path", sorted((Path(__file__).parents[2] / "jobs").glob("*.toml")), ids=lambda path: path.name
)
def test_the_shipped_jobs_are_valid(path):
    check_job(job := read_job(path))
    assert job.fit.models


@pytest.mark.parametrize(("kind", "gpu_line"), [("slurm", "--gres=gpu:1"), ("pbs", "ngpus=1")])
def test_batch_scripts_quote_the_jobs_values(kind, gpu_line, tmp_path):
    text = "a b; touch x $(touch y) 'c'\n`touch z`"
    spec = Cluster(kind=kind, gpu=True, queue="gpu", modules=[text], environment={"NOTE": text})
    script = job_script(spec, "tcp://127.0.0.1:8786", "job", "worker")
    assert gpu_line in script and "tcp://127.0.0.1" in script and f"module load {shlex.quote(text)}" in script
    prologue = "module() { :; }\n" + script.strip().rpartition("\n")[0] + '\nprintf %s "$NOTE"'
    assert subprocess.run(["bash", "-c", prologue], cwd=tmp_path, capture_output=True, text=True).stdout == text
    assert not list(tmp_path.iterdir())
