"""The one-pass amounts of modes, against the amounts that a vector was made of."""

from mpi4py import MPI

import numpy as np
import pytest

from dolfinx_whitneygp.fine.sketch import Sketch

COMM = MPI.COMM_WORLD
AMOUNTS = np.array([0.7, -1.3, 0.2])

pytestmark = pytest.mark.ranks


def cosines(count):
    """A mean and three orthonormal modes, at this rank's share of some midpoints."""
    x = ((np.arange(count) + 0.5) / count)[COMM.rank :: COMM.size]
    vectors = np.array([x, *(np.sqrt(2) * np.cos(k * np.pi * x) for k in (1, 2, 5))])
    return vectors, Sketch(COMM, vectors, np.full(len(x), 1 / count))


@pytest.mark.parametrize("count", [40, 1001, 140_003])
@pytest.mark.parametrize("logarithmic", [False, True])
def test_it_finds_the_amounts_or_says_that_something_is_left(count, logarithmic):
    vectors, sketch = cosines(count)
    made = np.append(1.0, AMOUNTS) @ vectors
    scale = np.exp if logarithmic else np.positive
    assert sketch.amounts(scale(made), logarithmic) == pytest.approx(AMOUNTS, abs=1e-12)

    places = np.arange(len(made))
    for change in (places == 17, (-1.0) ** places, np.sign(places - len(made) / 2 + 0.25)):
        assert sketch.amounts(scale(made + 1e-6 * change), logarithmic) is None


@pytest.mark.parametrize("count", [7000, 140_000])
def test_layers_and_waves_do_not_cancel(count):
    x = ((np.arange(count) + 0.5) / count)[COMM.rank :: COMM.size]
    layers = np.sqrt(7) * (np.floor(7 * x) == np.arange(7)[:, None])
    sketch = Sketch(COMM, np.vstack([0 * x, layers]), np.full(len(x), 1 / count))
    assert sketch.amounts(np.arange(7) @ layers, False) == pytest.approx(np.arange(7), abs=1e-11)
    assert sketch.amounts(layers[0] + 1e-6 * np.sin(2 * np.pi * x), False) is None


@pytest.mark.parametrize("size", [1e-200, 1e200])
def test_a_product_beyond_a_double_gives_no_amounts(size):
    vectors, _ = cosines(140_003)
    vectors[0] += np.log(size)
    sketch = Sketch(COMM, vectors, np.full(vectors.shape[1], 1 / 140_003))
    assert sketch.amounts(np.exp(np.append(1.0, AMOUNTS) @ vectors), True) is None
