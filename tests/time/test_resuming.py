"""A fit of runs goes on from a checkpoint, and refines an earlier model."""

import numpy as np
import pytest
from engine.bars import Bar

from cases import fit
from dolfinx_whitneygp.training.checkpoint import Checkpoint
from dolfinx_whitneygp.training.form.galerkin import cubature
from dolfinx_whitneygp.training.time import maps, trials
from helpers import COMM

pytestmark = [
    pytest.mark.slow,
    pytest.mark.filterwarnings("ignore::dolfinx_whitneygp.ExtrapolationWarning"),
]


def counted(monkeypatch, owner, name):
    calls, function = [], getattr(owner, name)
    monkeypatch.setattr(owner, name, lambda *given: calls.append(name) or function(*given))
    return calls


@pytest.mark.ranks
@pytest.mark.parametrize("route", ["data", "incomplete form", "cubic form"])
def test_an_interrupted_fit_resumes_and_repeats_no_search(route, folder, monkeypatch):
    """What the incomplete form lacks is quadratic, so it alone has no points to search for."""
    physics = route != "data"
    bar = Bar(1, True, "conductivity" if route == "incomplete form" else "exponential")
    if route == "cubic form":
        bar.physics = bar.true_physics
    data, (case,) = bar.dataset(bar.cases(4, 0), physics), bar.cases(1, 1)
    stretches = counted(monkeypatch, trials.Truth, "compare")
    searches = counted(
        monkeypatch, *((cubature, "sparse_fit") if physics else (maps, "find_kernel"))
    )
    expected, whole = fit(data).simulate(**case), len(stretches)
    assert bool(COMM.allreduce(len(searches))) == (route != "incomplete form")  # on one rank

    with monkeypatch.context() as patch:
        store = Checkpoint.store

        def interrupted(self, name, value):
            store(self, name, value)
            if len(self.stages) == 3:
                raise InterruptedError

        patch.setattr(Checkpoint, "store", interrupted)
        with pytest.raises(InterruptedError):
            fit(data, checkpoint=folder / "fit.checkpoint")
    stretches.clear()
    resumed = fit(data, checkpoint=folder / "fit.checkpoint").simulate(**case)
    assert len(stretches) < whole

    stretches.clear()
    searches.clear()
    again = fit(data, checkpoint=folder / "fit.checkpoint").simulate(**case)
    assert not searches and len(stretches) <= 4
    for run in (resumed, again):
        assert run.flux["left"] == pytest.approx(expected.flux["left"], rel=1e-7, abs=1e-9)
        assert run.std["left"] == pytest.approx(expected.std["left"], rel=1e-2)


def test_an_earlier_model_starts_the_search_for_the_law():
    bar = Bar(1, True, "exponential")
    cases, fresh = bar.cases(8, 0), bar.cases(3, 1)
    data = bar.dataset(cases)
    afresh, refined = fit(data), fit(data, start=fit(bar.dataset(cases[:6])))
    stage = next(name for name in afresh.history if name.startswith("nonlinear law"))
    cold, warm = afresh.history[stage], refined.history[stage]
    assert len(warm) < len(cold) and warm[0] < np.median(cold[:5])
    assert bar.error(refined, fresh)[0] < 2 * bar.error(afresh, fresh)[0]


def test_a_checkpoint_does_not_vouch_for_another_form(folder):
    bar = Bar(1, True, "local sink")
    cases, incomplete = bar.cases(4, 0), bar.physics
    bar.physics = bar.true_physics
    fit(bar.dataset(cases, physics=True), checkpoint=folder / "fit.checkpoint")
    bar.physics = incomplete
    model = fit(bar.dataset(cases, physics=True), checkpoint=folder / "fit.checkpoint")
    assert bar.error(model, bar.cases(2, 1))[0] < 1e-6


def test_a_start_that_is_no_model_is_refused():
    bar = Bar(1, True)
    with pytest.raises(TypeError, match="start must be a model"):
        fit(bar.dataset(bar.cases(1, 0)), start="model.wgp")
