"""What editors and checkouts do to a text file leaves its mesh as it was."""

from contextlib import nullcontext

import numpy as np
import pytest
from meshes.mesh_files import SQUARE, TRIANGLES, generate, plate, save, sizes, write

from dolfinx_whitneygp.meshes.reader import read_mesh
from dolfinx_whitneygp.parallel import on_root
from helpers import COMM

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
NAME = "côté à 20°"
XDMF = f"""<?xml version="1.0" encoding="utf-8"?>
<Xdmf><Domain><Information><![CDATA[<main><map key="{NAME}" dim="1">2</map></main>]]></Information>
<Grid><Geometry GeometryType="XY"><DataItem Dimensions="4 2">0 0
1 0
1 1
0 1</DataItem></Geometry>
<Topology TopologyType="Mixed"><DataItem>4 0 1 2
4 0 2 3
2 2 3 0</DataItem></Topology>
<Attribute Name="gmsh:physical" Center="Cell"><DataItem>1 1 2</DataItem></Attribute>
</Grid></Domain></Xdmf>
"""
EDITS = {
    "CRLF": lambda t: t.replace("\n", "\r\n").encode(),
    "CRLF twice": lambda t: t.replace("\n", "\r\r\n").encode(),
    "CR": lambda t: t.replace("\n", "\r").encode(),
    "mixed line ends": lambda t: t.replace("\n", "\r\n", 6).encode(),
    "BOM": lambda t: t.encode("utf-8-sig"),
    "two BOMs": lambda t: ("\ufeff" + t).encode("utf-8-sig"),
    "UTF-16": lambda t: t.replace("\n", "\r\n").encode("utf-16"),
    "UTF-16 BE": lambda t: ("\ufeff" + t).encode("utf-16-be"),
    "UTF-16 without BOM": lambda t: t.encode("utf-16-le"),
    "UTF-32": lambda t: t.encode("utf-32"),
    "code page": lambda t: t.encode("cp1252"),
    "trailing blanks": lambda t: t.replace("\n", " \t\n").encode(),
    "indents and empty lines": lambda t: ("\n " + t.replace("\n", "\n\n\t")).encode(),
    "no final newline": lambda t: t.rstrip().encode(),
    "Ctrl-Z": lambda t: t.encode() + b"\x1a",
}


def summary(path):
    data = read_mesh(path)
    tags = data.facet_tags
    return data.mesh.geometry.x.tolist(), tags.indices.tolist(), sizes(tags), data.physical_groups


@pytest.mark.parametrize("form", [2.2, 4.1, "xdmf"])
def test_edits(folder, form):
    text, path = XDMF, folder / "m"
    if form != "xdmf":
        text = on_root(COMM, generate(folder, plate, MshFileVersion=form).read_text)
        text = text.replace("left side", NAME)
    on_root(COMM, lambda: path.write_bytes(text.encode()))
    expected = summary(path)
    assert expected[-1][NAME] == (1, 2)
    for name, edit in EDITS.items():
        on_root(COMM, lambda edit=edit: path.write_bytes(edit(text)))
        guess = name == "code page"
        with pytest.warns(UserWarning, match="1252.*côté") if guess else nullcontext():
            assert summary(path) == expected, name


def test_a_declared_code_page(folder):
    content = XDMF.replace(NAME, "стена").replace("utf-8", "windows-1251").encode("cp1251")
    on_root(COMM, lambda: (folder / "m").write_bytes(content))
    assert read_mesh(folder / "m").facet_tags.names == {"стена": 2}


def test_a_code_page_in_a_comment_needs_no_warning(folder):
    path = write(folder, SQUARE, TRIANGLES, [(2, 1, NAME)])
    comment = b"$Comments\ncaf\xe9, $5\n$EndComments\n"
    on_root(COMM, lambda: path.write_bytes(comment + path.read_bytes()))
    assert read_mesh(path).cell_tags.names == {NAME: 1}


@pytest.mark.parametrize("version", [2.2, 4.1])
def test_a_binary_file_taken_for_text(folder, version):
    path = generate(folder, plate, MshFileVersion=version, Binary=1)
    on_root(COMM, lambda: path.write_bytes(path.read_bytes().replace(b"\n", b"\r\n")))
    with pytest.raises(ValueError, match="binary, but its line ends"):
        read_mesh(path)


def test_git_lfs_pointers(folder):
    path = save(folder / "m.xdmf", np.eye(3), [("triangle", [[0, 1, 2]])])
    for file in (folder / "m.h5", path):
        on_root(COMM, lambda f=file: f.write_text("version https://git-lfs.github.com/spec/v1\n"))
        with pytest.raises(FileNotFoundError, match=f"{file.name} is only a Git LFS pointer"):
            read_mesh(path)
