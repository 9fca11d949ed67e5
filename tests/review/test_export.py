"""What is read or written must be refused in time, or be right."""

import numpy as np
import pytest

import dolfinx_whitneygp as wgp
from dolfinx_whitneygp.cli import main
from dolfinx_whitneygp.files import container
from dolfinx_whitneygp.parallel import on_root, total
from helpers import COMM, ROOT

DATA = ROOT / "tests" / "data"


def test_a_mixed_topologys_offset_counts_for_its_nodes_and_not_its_type_codes(folder):
    text = """<Xdmf><Domain><Grid>
    <Topology TopologyType="Mixed" BaseOffset="1"><DataItem>5 1 2 3 4 2 2 1 2</DataItem></Topology>
    <Geometry GeometryType="XY"><DataItem>0 0 2 0 2 1 0 1</DataItem></Geometry>
    <Attribute Name="tags" Center="Cell"><DataItem>1 7</DataItem></Attribute>
    </Grid></Domain></Xdmf>"""
    on_root(COMM, lambda: (folder / "mesh.xdmf").write_text(text))
    data = wgp.read_mesh(folder / "mesh.xdmf", COMM)
    space = wgp.FineSpace(data.mesh, data.facet_tags, ports={"bottom": 7})
    assert data.mesh.topology.cell_name() == "quadrilateral"
    np.testing.assert_allclose(total(COMM, space.volumes.sum()), 2)
    assert total(COMM, len(space.facets["bottom"])) == 1


@pytest.mark.ranks
def test_a_file_that_could_not_be_read_does_not_replace_one_that_can(folder, monkeypatch):
    monkeypatch.setattr(container, "MAX_HEADER_BYTES", 1000)
    container.write(folder / "file", "circuit", {"circuit": "short"}, comm=COMM)
    with pytest.raises(ValueError, match="header would have"):
        container.write(folder / "file", "circuit", {"circuit": "long" * 250}, comm=COMM)
    assert container.Reader(folder / "file").tree("circuit") == "short"


def test_validate_checks_the_plots_format_before_it_works(folder, capsys):
    files = [str(DATA / "model-2.wgp"), str(DATA / "dataset-2.wgp")]
    assert main(["validate", *files, "--plot", str(folder / "report.foo")]) == 1
    out, err = capsys.readouterr()
    assert not out and (COMM.rank > 0 or "suffix" in err)
