"""The benchmarks' problems and sizes, with their titles. This imports no solver."""

from benchmarks.measure import ROOT

PROBLEMS = {
    "bell": "Bell, k = 0.1",
    "sharp_bell": "Bell, k = 0.02",
    "diode": "Diode, 2D",
    "heat": "Nonlinear heat, 3D",
    "inclusion": "Moving inclusion",
}
#: The cells across a part, in `benchmarks.parts`.
WIDTHS = (42, 84, 168)
SIZES = (16, 32, 64)
MESHES = (4_000, 25_000, 250_000, 1_000_000)
FORMS = {
    "block": "Thermal block",
    "p_laplacian": "p-Laplacian",
    "mixed_bell": "Bell, mixed",
    "reaction": "RBniCS 07",
    "cookies": "Cookies",
    "extra": "Block, law incomplete",
    "leak": "Block, sink missing",
    "wall": "Moving wall",
}
#: The problems of `benchmarks.speed`: steady, in time, and at 250,000 cells.
STEADY = PROBLEMS | FORMS
IN_TIME = {
    "nonlinear_form": "Quadratic plate, with the form",
    "nonlinear_data": "Quadratic plate, data alone",
    "exponential_form": "Exponential plate, with the form",
    "linear_form": "Linear plate, with the form",
    "linear_data": "Linear plate, data alone",
}
SPEED = STEADY | IN_TIME
#: Featflow's finest solve of DFG 2D-2: the Strouhal number, and the peaks of drag and lift.
PUBLISHED_WAKE = 0.30184, 3.2274, 0.9866
HISTORIES = {
    "bdf2": "Nonlinear heat, BDF2",
    "newmark": "Undamped beam, Newmark",
    "plasticity": "Notched bar, von Mises",
    "large": "The same",
}
SPEED_AT_SCALE = {"large_p_laplacian": "p-Laplacian", "large_neo_hookean": "Neo-Hookean block"}
SCRIPTS = sorted(path.stem for path in (ROOT / "benchmarks" / "gallery").glob("[a-z]*.py"))
STEPS = (44, 356)
RANKS = (1, 2, 3, 4, 8)
#: The forms of the main table, and those of the plot with the sizes of basis that it tries.
HEADLINE = ("block", "mixed_bell", "p_laplacian")
FRONTIER = {"block": (4, 8, 16), "p_laplacian": (4, 8, 16)}
RUNS = {
    "nonlinear": "Quadratic plate, k(x) (0.5 + m) (1 + 2u)",
    "exponential": "Exponential plate, k(x) (0.5 + m) 3^u",
    "linear": "Linear plate",
    "nafems": "NAFEMS T3",
}
SYSTEMS = {
    "elastic": "RBniCS 02, 11 inputs",
    "neo": "Neo-Hookean block, stretched by up to 30%",
    "stokes": "Stokes flow in a T, Taylor-Hood",
    "fitzhugh": "FitzHugh-Nagumo, runs of 400 steps",
}
FRONTS = {
    "wall": "Wall of width 0.02 and contrast 200",
    "form": "The same, given its form",
    "layer": "Layer in a wind, Peclet number 10,000",
}
SHAPES = {
    "plate": "Plate with a hole that moves and grows",
    "bell": "Bell with a crack that moves and grows",
}
KERNELS = ("independent", "shared")
