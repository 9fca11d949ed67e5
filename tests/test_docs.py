"""The code in the README and the tutorial runs, and the API page is complete."""

import inspect
import re

from mpi4py import MPI  # noqa: F401

import numpy as np
import pytest

import dolfinx_whitneygp as wgp
from helpers import ROOT


def execute(page, folder, monkeypatch, variables=()):
    monkeypatch.chdir(folder)
    variables = dict(variables)
    for block in re.findall(r"```python\n(.*?)```", (ROOT / page).read_text(), re.DOTALL):
        exec(compile(block, page, "exec"), variables)
    return variables


def test_readme_and_the_guide_to_inference(folder, monkeypatch):
    readme = execute("README.md", folder, monkeypatch)
    low, high = readme["p"].interval("cold")
    assert low <= 1.5 + 0.5 * 1.5**2 / 2 <= high and high - low < 1e-3
    assert (folder / "plate.wgp").exists()
    post = execute("docs/inference.md", folder, monkeypatch, readme)["post"]
    ends = (2.06 + np.array([-1.96, 1.96]) * 0.02 - 1.5) / (1.5**2 / 2)
    assert post.interval("a") == pytest.approx(ends, abs=0.003)


def test_the_guide_to_scripts(folder, monkeypatch):
    result = execute("docs/scripts.md", folder, monkeypatch)
    assert result["p"].flux["inlet"] == pytest.approx(-1.875, rel=1e-9)
    assert result["q"].flux == result["p"].flux and not result["p"].outside


@pytest.mark.slow
def test_the_guide_to_parts(folder, monkeypatch):
    result = execute("docs/coupling.md", folder, monkeypatch)
    # Cut into rows the plate conducts less, and with its columns shorted more.
    k = result["conductivities"]
    assert np.sum(1 / np.sum(1 / k, 0)) < result["p"].flux["cold"] < 1 / np.sum(1 / k.sum(1))
    assert result["result"].means["left"] == pytest.approx(0.2 + 0.5 / 1.5, rel=1e-4)


@pytest.mark.slow
def test_tutorial(folder, monkeypatch):
    result = execute("docs/tutorial.md", folder, monkeypatch)
    report = result["report"]
    assert max(report.flux_error.values()) < 1e-3 and report.imbalance < 1e-12
    assert result["q"].flux == pytest.approx(result["p"].flux, rel=1e-3)
    assert result["losses"].shape == (10_000,) and not result["p"].outside
    assert len(wgp.Dataset.load(folder / "fin.data")) == len(result["data"]) > 32


@pytest.mark.parametrize("name", wgp.__all__)
def test_the_api_page_names_every_call_and_argument(name):
    page, item = (ROOT / "docs" / "api.md").read_text(), getattr(wgp, name)
    calls = {name: item}
    if inspect.isclass(item):
        calls = {k: v for k, v in vars(item).items() if k[0] != "_"}
        if name not in ("Surrogate", "Circuit"):  # users do not construct these
            calls[name] = item.__init__ if "__init__" in vars(item) else None
    words = {name, *calls}
    for call in filter(inspect.isfunction, calls.values()):
        words |= set(inspect.signature(call).parameters) - {"self"}
    assert {word for word in words if not re.search(rf"\b{word}\b", page)} == set()


def test_links_lead_somewhere():
    for page in [ROOT / "README.md", *(ROOT / "docs").glob("*.md")]:
        for target in re.findall(r"\]\((?!https?:)([^)#]+)", page.read_text()):
            assert (page.parent / target).exists(), f"{page.name}: {target}"
