"""The examples of the manual run as they stand, and give what their comments say."""

import gc
import inspect
import re
import shutil
import subprocess
import warnings
from types import SimpleNamespace

from mpi4py import MPI  # noqa: F401

import numpy as np
import pytest
import ufl

import dolfinx_whitneygp as wgp
from cases import integral
from dolfinx_whitneygp.parallel import on_root
from export.simulators import need
from helpers import COMM, ROOT

PAGES = {path.stem: path for path in [ROOT / "README.md", *(ROOT / "docs").glob("*.md")]}


def blocks(page, language="python"):
    text = PAGES[page].read_text(encoding="utf-8")
    return re.findall(rf"^```{language}\n(.*?)^```", text, re.DOTALL | re.MULTILINE)


def execute(page):
    """The variables that a page leaves, after the page that it says it continues."""
    text = PAGES[page].read_text(encoding="utf-8")
    earlier = re.search(r"examples?\s+continues?\s+(?:the\s+)?\[[^]]+]\((\w+)\.md\)", text)
    variables = execute(earlier[1]) if earlier else {}
    for block in blocks(page):
        with warnings.catch_warnings():
            warnings.simplefilter("error", UserWarning)
            if "far = " in block:
                warnings.simplefilter("ignore", wgp.ExtrapolationWarning)
            exec(compile(block, PAGES[page], "exec"), variables)
        gc.collect()  # rank 0 may have drawn
    return variables


@pytest.fixture
def page(request, folder, monkeypatch):
    """Run the page that the test is named after."""
    monkeypatch.chdir(folder)
    on_root(COMM, lambda: shutil.copytree(ROOT / "meshes", folder / "meshes"))
    return execute(request.function.__name__.removeprefix("test_"))


def solved(page, **values):
    """The tutorial's heat loss by its solver, at its query's inputs or these."""
    values = page["inputs"]["parameters"] | page["inputs"]["boundary"] | values
    for name, value in values.items():
        page[name].value = value
    page["solve"]()
    return wgp.port_fluxes(page["model"].space, page["F"])["air"]


def holds(p, name, value):
    low, high = p.interval(name)
    return np.all((low <= value) & (value <= high))


def test_every_page_with_an_example_has_a_test():
    assert {page for page in PAGES if blocks(page) and f"test_{page}" not in globals()} == set()
    assert not [page for page in PAGES if blocks(page, "py")]


def test_README(page, folder):
    assert holds(page["p"], "cold", 2.0625) and np.ptp(page["p"].interval("cold")) < 2e-6
    assert (folder / "plate.wgp").exists()


def test_tutorial(page):
    report, p = page["report"], page["p"]
    assert report.field_error < 1e-7 and max(report.flux_error.values()) < 1e-7
    assert holds(p, "air", solved(page)) and not p.outside
    assert page["far"].outside and holds(page["far"], "air", solved(page, film=900.0))
    assert page["losses"].shape == (10_000,) and np.all(np.diff(page["losses"]) > 0)


@pytest.mark.slow
def test_physics(page):
    p = page["p"]
    assert p.outputs["coldest"] < p.outputs["tip"] < p.outputs["mean"] < 420
    assert page["corrected"].info["learnt_terms"] and len(page["more"]) == 17


@pytest.mark.slow
def test_functions(page):
    assert page["p"].flux["inlet"] == pytest.approx(-1.875, rel=1e-9)
    assert page["q"].flux == page["p"].flux and not page["p"].outside
    assert page["moved"].flux["inlet"] == pytest.approx(-1.5, rel=1e-9)


@pytest.mark.slow
def test_data(page):
    true = page["solver"](**page["query"])[1]["air"]
    assert holds(page["p"], "air", true) and page["p"].flux["air"] == pytest.approx(true, rel=2e-4)


@pytest.mark.slow
def test_adapt(page, folder):
    assert len(wgp.Dataset.load(folder / "adapted.wgp")) == len(page["data"]) <= 24
    assert page["model"].predict(**page["inputs"]).flux["air"] == pytest.approx(
        solved(page), rel=1e-7
    )


@pytest.mark.slow
def test_bands(page):
    assert np.ptp(page["p"].interval("air", level=0.99)) > np.ptp(page["p"].interval("air"))


@pytest.mark.slow
def test_speed(page):
    assert page["small"].info["size"]["operations"] < page["model"].info["size"]["operations"]


@pytest.mark.slow
def test_time(page):
    r, learnt = page["r"], page["learnt"]
    assert not r.outside.any() and np.all(page["by_film"][1:] < 0)
    assert learnt.flux["air"] == pytest.approx(r.flux["air"], rel=1e-5)
    steady = page["model"].predict(**page["point"]).jacobian["tip"]["base"]
    tip = page["responses"][-1, page["s"].outputs.index("tip")]
    assert tip == pytest.approx(steady, rel=0.02)


@pytest.mark.slow
def test_coupling(page):
    assert page["steady"].prediction.flux["base"] == pytest.approx(-600, rel=1e-9)
    stored = page["result"].prediction.stored - 2e6 * 300 * 0.05 * 0.01
    in_host = integral(3e6 * (page["T"] - 300) * ufl.dx)
    assert 0 < stored < 600 * 100 - in_host  # the rest has gone to the air


@pytest.mark.slow
def test_history(page):
    for function in (page["u"], *page["previous"]):
        function.x.array[:] = 0
    load = page["load"]
    for load.value in 0.5 * np.sin(page["times"][1:]):
        page["solver"].solve()
        page["update"]()
    assert page["velocity"].x.array == pytest.approx(page["v_old"].x.array, abs=1e-7)


@pytest.mark.slow
def test_systems(page):
    assert page["p"].flux["wall"] == pytest.approx([0, -1e5], abs=5e-5)
    assert page["q"].flux["wall"] == pytest.approx([0, -1e5], abs=1e-7)
    beam_theory = -1e5 / (3 * 70e9 / (1 - 0.3**2) * 0.1**3 / 12)
    assert page["p"].outputs["end"][1] == pytest.approx(beam_theory, rel=0.01)


@pytest.mark.slow
def test_shapes(page):
    assert holds(page["p"], "cold", 0.8)
    assert page["p"].jacobian["cold"]["length"] == pytest.approx(-0.64, rel=2e-4)


@pytest.mark.slow
def test_parts(page):
    # Cut into rows the plate conducts less, and with its columns shorted more.
    k = page["conductivities"]
    assert np.sum(1 / np.sum(1 / k, 0)) < page["p"].flux["cold"] < 1 / np.sum(1 / k.sum(1))
    assert page["whole"].joints == 38


@pytest.mark.slow
def test_inference(page):
    post = page["post"]
    assert not post.warnings
    assert solved(page, film=post.best["film"], base=post.best["base"]) == pytest.approx(917, abs=1)


@pytest.mark.slow
def test_export(page, folder):
    need("cc")
    if COMM.rank == 0:
        (folder / "main.c").write_text(blocks("export", "c")[0])
        subprocess.run("cc -O2 main.c fin.c -lm".split(), check=True)
        printed = subprocess.check_output(["./a.out"], text=True)
        assert float(printed.split()[0]) == pytest.approx(page["p"].flux["air"], rel=1e-8)
        assert ".subckt fin base air" in (folder / "fin.cir").read_text()


@pytest.mark.slow
def test_clusters(page):
    assert len(page["joined"]) == 4


def test_architecture(page):
    at = SimpleNamespace(x=np.array([0.5]), state=np.array([2.0, 1.0]))
    assert page["Radiation"](area=3.0).currents(at).source == -24


def test_meshes(page):
    assert list(page["space"].ports) == ["handle", "crack", "body"]


@pytest.mark.parametrize("name", wgp.__all__)
def test_the_api_page_and_the_reference_name_every_call(name):
    item = getattr(wgp, name)
    calls = {name: item}
    if inspect.isclass(item):
        calls = {k: v for k, v in vars(item).items() if k[0] != "_"}
        if name not in ("Surrogate", "Circuit"):  # users do not construct these
            calls[name] = item.__init__ if "__init__" in vars(item) else None
    arguments = set()
    for call in filter(inspect.isfunction, calls.values()):
        arguments |= set(inspect.signature(call).parameters) - {"self"}
    methods = {key for key, call in calls.items() if inspect.isfunction(call)}
    for page, words in {"api": {name, *calls, *arguments}, "reference": {name, *methods}}.items():
        text = PAGES[page].read_text(encoding="utf-8")
        assert {word for word in words if not re.search(rf"\b{word}\b", text)} == set(), page


def test_the_gallery_has_every_demo():
    text = PAGES["demos"].read_text(encoding="utf-8")
    names = {path.stem.removeprefix("demo_") for path in ROOT.glob("demos/demo_*.py")}
    assert set(re.findall(r"gallery/(\w+)\.png", text)) == names
