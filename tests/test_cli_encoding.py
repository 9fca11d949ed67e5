"""The command line writes UTF-8 whatever the locale."""

import io
import sys

from mpi4py import MPI  # noqa: F401

import pytest

import dolfinx_whitneygp as wgp
from cases import ENDS, unit_mesh
from dolfinx_whitneygp.cli import main
from helpers import COMM


@pytest.mark.parametrize("encoding", ["ascii", "cp1252"])
def test_output_and_errors_are_utf8_and_the_streams_are_put_back(encoding, folder, monkeypatch):
    ports = {"entrée": ENDS["left"], "Ω": ENDS["right"]}
    wgp.Dataset(wgp.FineSpace(unit_mesh("interval"), None, ports)).save(folder / "data")
    out, err = (io.TextIOWrapper(io.BytesIO(), encoding, "replace") for _ in range(2))
    monkeypatch.setattr(sys, "stdout", out)
    monkeypatch.setattr(sys, "stderr", err)
    assert main(["info", str(folder / "data")]) == 0
    assert main(["info", str(folder / "café")]) == 1
    assert [(s.encoding, s.errors) for s in (out, err)] == [(encoding, "replace")] * 2
    if COMM.rank == 0:
        assert "entrée: value\n  Ω: value".encode() in out.buffer.getvalue()
        assert "café".encode() in err.buffer.getvalue()
