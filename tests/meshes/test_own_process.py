"""Reading a mesh leaves the user's process as it was, and needs Gmsh for Gmsh files only."""

import numpy as np
from meshes.mesh_files import generate, plate, save

from helpers import run, serial

pytestmark = serial

# Python's own records of handlers and variables miss what a C library does, so C is asked.
UNTOUCHED = """
import ctypes, itertools, locale, os, signal, sys
from dolfinx_whitneygp import read_mesh

libc = ctypes.CDLL(None)

def handler(number):
    action = (ctypes.c_void_p * 64)()
    libc.sigaction(number, None, action)
    return action[0]

def state():
    variables = ctypes.POINTER(ctypes.c_char_p).in_dll(libc, "environ")
    return {
        "handlers": [handler(number) for number in signal.valid_signals()],
        "environment": list(itertools.takewhile(bool, (variables[i] for i in itertools.count()))),
        "locale": locale.setlocale(locale.LC_ALL),
        "folder": os.getcwd(),
    }

for number in (signal.SIGUSR1, signal.SIGTERM, signal.SIGHUP):
    signal.signal(number, lambda *_: None)
locale.setlocale(locale.LC_ALL, "C")
os.environ["LC_ALL"] = "C.UTF-8"
before = state()
read_mesh(sys.argv[1])
changed = [key for key, value in state().items() if value != before[key]]
assert not changed, changed
assert "gmsh" not in sys.modules
"""
WITHOUT_GMSH = """
import pathlib, sys
sys.modules["gmsh"] = None
from dolfinx_whitneygp import read_mesh

def attempt():
    try:
        read_mesh("m.msh")
    except ImportError as error:
        print(error)

print(read_mesh("m.xdmf").mesh.topology.index_map(2).size_global)
attempt()
del sys.modules["gmsh"]
pathlib.Path("broken").mkdir()
pathlib.Path("broken/gmsh.py").write_text("raise OSError('libGLU.so.1 is missing')")
sys.path.insert(0, "broken")
attempt()
"""


def test_signals_locale_and_environment(folder):
    run(["-c", UNTOUCHED, generate(folder, plate)])


def test_without_gmsh(folder):
    save(folder / "m.xdmf", np.eye(3), [("triangle", [[0, 1, 2]])])
    (folder / "m.msh").write_text(
        "$MeshFormat\n2.2 0 8\n$EndMeshFormat\n$Nodes\n2\n1 0 0 0\n2 1 0 0\n$EndNodes\n"
        "$Elements\n1\n1 1 0 1 2\n$EndElements\n"
    )
    cells, absent, broken = run(["-c", WITHOUT_GMSH], cwd=folder).stdout.splitlines()
    assert cells == "1"
    assert "m.msh needs Gmsh" in absent and "not installed" in absent and "XDMF" in absent
    assert "m.msh needs Gmsh" in broken and "libGLU.so.1 is missing" in broken
