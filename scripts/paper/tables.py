"""The figures printed in section 6 of Guo, Zhang and Zhuo (2015), and the scheme's exact values beside them.

Every example depends on x through one sum, so the exact `u_h(0, x0)` was computed in one dimension, without
sampling: on the lattice where six decimals are given, and on a Fourier grid (to 1e-4) where four are.
"""

from typing import NamedTuple


class Table(NamedTuple):
    """Rows of `steps`, `paths` and `repeats`. `printed` is the mean of the repeats, or its change between rows."""

    title: str
    problem: str
    steps: list
    paths: list
    repeats: list
    printed: list
    exact: list
    basis: str = "paper"
    differences: bool = False


TREE_STEPS = [20, 40, 60, 80, 100, 120, 140, 160]
FIGURE_1 = [-0.72984, -0.74028, -0.74382, -0.74667, -0.74560, -0.74738, -0.74790, -0.74829]
FIGURE_2 = [-0.76420, -0.75785, -0.75562, -0.75447, -0.75379, -0.75332, -0.75300, -0.75274]
FIGURE_3 = [-0.76285, -0.75705, -0.75508, -0.75401, -0.75339, -0.75297, -0.75269, -0.75247]
EXACT_FIGURE_1 = [-0.729847, -0.740283, -0.743821, -0.745602, -0.746673, -0.747389, -0.747901, -0.748286]
EXACT_FORMULA = [-0.717055, -0.733639, -0.739335, -0.742216, -0.743954, -0.745117, -0.745950, -0.746577]
EXACT_FIGURE_3 = [-0.762849, -0.757053, -0.755083, -0.754009, -0.753394, -0.752977, -0.752691, -0.752465]

_STEPS = [2, 5, 10, 20, 40, 80, 160]
_REPEATS = [160, 64, 32, 16, 8, 4, 2]
_TWELVE = _STEPS, [2083, 13021, 52083, 208333, 833333, 3333333, 13333333], _REPEATS
_SQUARES = _STEPS, [625 * n**2 for n in _STEPS], _REPEATS
_STEPS_2 = [3, 5, 10, 15, 20, 25, 30, 40]
_FOUR = _STEPS_2, [3125 * n**2 for n in _STEPS_2], [27, 16, 8, 6, 4, 4, 3, 2]
_EXACT_2 = [None, 1.1335, 1.0576, None, 1.0229, None, None, 1.0064]

TABLES = [
    Table("Example 6.2, polynomials of degree 2", "example-6.2", *_FOUR,
          [1.094, 1.0488, 1.0271, 1.0261, 1.0221, 1.0240, 1.0228, 1.0218], _EXACT_2, "polynomial"),
    Table("Example 6.2, local basis", "example-6.2", *_FOUR,
          [1.1057, 1.0679, 1.0390, 1.0311, 1.0258, 1.0247, 1.0209, 1.0156], _EXACT_2, "local"),
    Table("Example 6.2, the true solution's basis", "example-6.2", *_FOUR,
          [1.0959, 1.0421, 1.0123, 1.0008, 1.001, 0.9986, 0.9966, 0.9952], _EXACT_2),
    Table("Example 6.3", "example-6.3", *_TWELVE,
          [0.659639, 0.562635, 0.546598, 0.530432, 0.521343, 0.519701, 0.517363],
          [0.657727, 0.559305, 0.535196, 0.524059, 0.518809, 0.516375, 0.515167]),
    Table("Example 6.3, more paths at 40 steps", "example-6.3", [40] * 8,
          [83333, 166667, 416667, 833333, 1666667, 3333333, 6666667, 13333333], [2] * 8,
          [0.543643, 0.526979, 0.523897, 0.524683, 0.521531, 0.521017, 0.520083, 0.518607], [0.518809] * 8),
    Table("Example 6.3 with f=0, change from the row above", "example-6.3-no-source", *_TWELVE,
          [None, 0.0334337, 0.0077685, 0.0076637, 0.0034146, 0.0012785, 0.0002586],
          [0.175327, 0.209011, 0.219912, 0.225080, 0.227507, 0.228662, 0.229197], differences=True),
    Table("Example 6.4, change from the row above", "example-6.4", *_SQUARES,
          [None, -0.019953, -0.005390, -0.003752, -0.002893, -0.001213, -0.000426],
          [0.268132, 0.246358, 0.239200, 0.235861, 0.234179, 0.233311, 0.232930], differences=True),
    Table("Example 6.5", "example-6.5", *_TWELVE,
          [1.462543, 1.111675, 1.014295, 0.925712, 0.912373, 0.908013, 0.888747],
          [1.1301, 0.9934, 0.9444, 0.9196, 0.9069, 0.9005, None]),
    Table("Example 6.6", "example-6.6", *_SQUARES,
          [0.22363, 0.28971, 0.38098, 0.44215, 0.47712, 0.49699, 0.50097],
          [0.223965, 0.292536, 0.376637, 0.440501, 0.478698, 0.495885, 0.505530]),
    Table("Example 6.7", "example-6.7", [2, 5, 10, 15, 20, 30, 40],
          [283, 1118, 3162, 5809, 8944, 16432, 25298], [40, 16, 8, 5, 4, 3, 2],
          [-1.1703, -1.12773, -1.0802, -1.0557, -1.0405, -1.0253, -1.0124],
          [-1.1512, -1.0592, -1.0292, None, -1.0144, None, -1.0070]),
    Table("Example 6.8", "example-6.8", *_SQUARES,
          [-1.47362, -1.15004, -1.06194, -1.04519, -1.03326, -1.03092, -1.01910],
          [-1.0443, -0.9822, -0.9732, -0.9826, -0.9901, -0.9946, -0.9971]),
]  # fmt: skip
