"""The gallery's scripts are plain ones with three statements added, and their models are right."""

import ast

import pytest

from benchmarks import published
from benchmarks.names import SCRIPTS
from benchmarks.scripts import scored, script
from cases import fit
from helpers import COMM, ROOT, slow

pytestmark = pytest.mark.filterwarnings(
    "ignore::dolfinx_whitneygp.ExtrapolationWarning", "ignore:Tied inputs"
)

#: About ten times each one's error. The scripts that take long to fit are left to the benchmark.
ERRORS = {
    "biharmonic": 5e-7,
    "contact_resistance": 1e-8,
    "crouzeix_raviart": 2e-7,
    "edge_elements": 3e-3,
    "free_body": 1e-8,
    "interior_penalty": 3e-4,
    "mini": 2e-7,
    "moving_channel": 1e-4,
    "moving_fin": 2e-6,
    "pure_neumann": 1e-6,
    "quadrature_coefficient": 1e-6,
    "real_multiplier": 1e-8,
    "submesh": 1e-11,
    "symmetric_stress": 1e-7,
}
QUICK = ["submesh"]
ON_RANKS = ["contact_resistance", "free_body", "mini", "pure_neumann", "real_multiplier", *QUICK]


@pytest.mark.parametrize("name", SCRIPTS)
def test_a_script_has_just_three_statements_of_ours(name):
    tree = ast.parse((ROOT / "benchmarks" / "gallery" / f"{name}.py").read_text())
    simple = [node for node in ast.walk(tree) if isinstance(node, ast.Assign | ast.Expr)]
    ours = [
        ast.unparse(node.value.func)
        for node in simple
        if any(getattr(part, "id", "") in ("wgp", "physics", "data") for part in ast.walk(node))
    ]
    assert ours == ["wgp.Physics", "wgp.Dataset", "data.record"]


@pytest.mark.parametrize(
    "name",
    [
        pytest.param(
            name, marks=[pytest.mark.slow] * (name not in QUICK) + [pytest.mark.ranks] * on_ranks
        )
        for name in ERRORS
        for on_ranks in [name in ON_RANKS]
    ],
)
def test_a_script_s_model_is_as_good_as_a_projection(name):
    module = script(name)
    found = scored(module, fit(module.data), 8, seed=3)
    assert found["circuit"] == "form" and found["error"] < ERRORS[name]
    assert found["imbalance"] < 1e-12
    assert COMM.size > 1 or found["error"] < max(10 * found["projection"], 1e-8)


@pytest.mark.parametrize("flow", [slow(published.driven_cavity), slow(published.cylinder)])
def test_a_flow_has_its_published_value(flow):
    (row,) = flow()
    assert row["ours"] == pytest.approx(row["published"], rel=1e-3)
