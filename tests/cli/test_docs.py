"""The tutorial runs as it is written, and the reference is current."""

import inspect
import re
import runpy
import shlex
import threading
from functools import partial
from http.server import SimpleHTTPRequestHandler, ThreadingHTTPServer
from operator import attrgetter
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import typer
from support.argo_files import write_profiles
from support.warm import cli

import gpuargo
from gpuargo.cli import app
from gpuargo.points import EPOCH, Points
from gpuargo.simulated.basin import Basin

ROOT = Path(__file__).parents[2]
BASIN = Basin((-35, -25, -28, -14))
EACH_DAY = 12


def write_gdac(root):
    random = np.random.default_rng(0)

    def measure(fields, day):
        heads = Points.at(*random.uniform(BASIN.box[::2], BASIN.box[1::2], (EACH_DAY, 2)).T, 0, day)
        fields["LATITUDE"][:], fields["LONGITUDE"][:] = heads.latitude, heads.longitude
        fields["JULD"][:] = (day - EPOCH).days
        pressure = np.array([5, 100, 300, 700.0])
        values = BASIN.truth(heads, pressure)
        values += random.normal(size=values.shape) * [0.02, 0.002]
        for name, own in (("PRES", pressure), ("TEMP", values[..., 0]), ("PSAL", values[..., 1])):
            fields[name][:] = fields[f"{name}_ADJUSTED"][:] = own

    for number, day in enumerate(pd.date_range("2022-01-01", "2022-03-31", freq="8D")):
        path = root / f"geo/atlantic_ocean/{day:%Y/%m/%Y%m%d}_prof.nc"
        path.parent.mkdir(parents=True, exist_ok=True)
        write_profiles(path, "D" * EACH_DAY, 1900001 + number, 1, edit=partial(measure, day=day))


def followed(page, tmp_path, monkeypatch):
    """The names that its Python leaves."""
    write_gdac(tmp_path / "gdac")
    monkeypatch.chdir(tmp_path)
    names = {}
    with ThreadingHTTPServer(("127.0.0.1", 0), partial(SimpleHTTPRequestHandler, directory="gdac")) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        for language, code in re.findall(r"```(\w+)\n(.*?)```", (ROOT / "docs" / page).read_text(), re.S):
            if language == "toml":
                Path("job.toml").write_text(code)
            elif language == "python":
                exec(code, names)
            else:
                words = shlex.split(code)[1:]
                cli(*words, *["--url", f"http://127.0.0.1:{server.server_port}"] * (words[0] == "download"))
        server.shutdown()
    return names


@pytest.mark.slow
def test_the_papers_tutorial_runs(tmp_path, monkeypatch):
    column = followed("tutorial-paper.md", tmp_path, monkeypatch)["column"]
    assert column.correlation.sel(pressure=700) > 0.5  # The basin's eddies are warm and salty.
    assert 'id="atlas"' in Path("run/report.html").read_text()


@pytest.mark.slow
def test_the_tutorial_runs(tmp_path, monkeypatch):
    names = followed("tutorial.md", tmp_path, monkeypatch)
    cell = names["cell"]
    truth = BASIN.truth(Points.at(-30, -22, 0, cell.time.values), np.array([100.0]), 28)[0, 0, 0]
    assert (
        cell.temperature_full.item() == pytest.approx(truth, abs=3 * cell.temperature_sd.item())
        and cell.temperature_sd < 0.5
    )
    assert len(names["heat"]) == 3 and "<h2>Series</h2>" in Path("run/report.html").read_text()


def test_the_reference_is_current():
    script = runpy.run_path(str(ROOT / "scripts/make_reference.py"))
    assert script["page"]() == script["PAGE"].read_text("utf-8"), "run scripts/make_reference.py"


def test_every_argument_of_every_command_is_explained():
    commands = typer.main.get_command(app).commands
    assert [(name, each.name) for name, command in commands.items() for each in command.params if not each.help] == []


def test_every_name_in_the_reference_exists():
    names = re.findall(r"^###+ `(?!gpuargo )([\w.]+)", (ROOT / "docs/reference.md").read_text(), re.M)
    assert "Run.map" in names and all(attrgetter(name)(gpuargo) for name in names)


def test_every_link_in_the_manual_leads_somewhere():
    for page in [ROOT / "README.md", *ROOT.glob("docs/*.md")]:
        for path, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text()):
            target = page.parent / path if path else page
            headings = re.findall(r"^#+ (.*)", target.read_text(), re.M) if anchor else []
            anchors = [re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings]
            assert target.exists() and (not anchor or anchor in anchors), (page.name, path, anchor)


def test_the_architecture_speaks_of_every_package_and_of_no_file_that_is_gone():
    text = (ROOT / "docs/architecture.md").read_text()
    packages = [path.parent.name for path in ROOT.glob("gpuargo/*/__init__.py")]
    assert [name for name in packages if f"**`{name}`**" not in text] == []
    paths = re.findall(r"`(gpuargo/[\w/.]+)`", text)
    assert paths and [path for path in paths if not (ROOT / path).exists()] == []


def test_every_public_function_explains_each_argument_and_has_an_example():
    items = [getattr(gpuargo, name) for name in gpuargo.__all__]
    methods = [getattr(item, key) for item in items if inspect.isclass(item) for key in vars(item) if key[0] != "_"]
    for function in filter(inspect.isroutine, items + methods):
        text = inspect.getdoc(function)
        explained = " ".join(re.findall(r"^([*\w, ]+?)(?: : .*)?\n    ", text, re.M))
        assert set(inspect.signature(function).parameters) <= {"self", *re.findall(r"\w+", explained)}, function
        assert "Returns\n---" in text and ">>> " in text, function
