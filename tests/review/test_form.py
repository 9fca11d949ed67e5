"""The held-out error of an output that no form gives."""

import numpy as np
import pytest
from engine.bars import Bar

import dolfinx_whitneygp as wgp
from cases import fit
from dolfinx_whitneygp.training.processes import regress


@pytest.mark.filterwarnings("ignore:Tied inputs")
def test_a_solve_with_no_held_out_answer_does_not_count_as_exact(monkeypatch):
    """The last two solves each vary a load that no other does, so the others cannot answer them."""
    bar = Bar(2)
    data = wgp.Dataset(bar.space, physics=bar.physics)
    values = []
    for k, *left in [(0.6, 1, 1), (1.9, 1, 1), (1.0, 1, 1), (1.2, 2, 1), (1.4, 1, 2)]:
        case = {"parameters": {"k": k}, "boundary": {"left": np.array(left, float)}}
        for inputs, flux in bar.solves(case):
            values.append(float(flux["right"].sum()))
            data.add(bar.u, flux, **inputs, outputs={"q": values[-1]})

    tables, validate = [], regress.validate
    monkeypatch.setattr(
        regress, "validate", lambda *given: tables.append(validate(*given)) or tables[-1]
    )
    reported = fit(data).info["held_out_output_error"]["q"]
    errors = tables[-1].errors[:, 0]
    assert np.isnan(errors[3:]).all()
    assert reported == pytest.approx(np.abs(errors[:3]).mean() / np.mean(values[:3]))
