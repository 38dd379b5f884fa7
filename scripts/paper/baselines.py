"""Example 6.1 in plain NumPy: the scheme on its whole lattice, and explicit finite differences."""

import numpy as np

_HORIZON, _START = 0.5, 18.0


def _generator(y, slope_sum, laplacian, high):
    return np.maximum(laplacian, high * laplacian) / 2 - slope_sum / 3 + 1.5 * np.minimum(y, high * y)


def _neighbours(u, axis):
    size = u.shape[axis] - 2
    return (u[(slice(None),) * axis + (slice(i, i + size),)] for i in range(3))


def full_lattice(steps, p=0.25, high=2.0):
    """The trinomial scheme with σ0 = I on every node that x0 depends on."""
    h = _HORIZON / steps
    k = np.arange(-steps, steps + 1) * np.sqrt(h / p)
    u = np.sin(_HORIZON + _START + k[:, None, None] + k[:, None] + k)
    for _ in range(steps):
        mean, slope, bend = u, None, None
        for axis in range(3):

            def average(v, axis=axis):
                down, middle, up = _neighbours(v, axis)
                return (1 - p) * middle + p / 2 * (down + up)

            down, middle, up = _neighbours(mean, axis)
            slope = (up - down) * np.sqrt(p / h) / 2 + (average(slope) if axis else 0)
            bend = (up + down - 2 * middle) * p / h + (average(bend) if axis else 0)
            mean = average(mean)
        u = mean + h * (_generator(mean, slope, bend, high) - bend / 2)
    return u.item()


def finite_differences(steps, high=2.0):
    """Central differences on the finest mesh that is stable, `Δx² = 3 σ̄² h`. The paper does not state its mesh.

    On this mesh the three-dimensional solution depends only on the sum of the indices, so one axis is enough.
    """
    h = _HORIZON / steps
    dx = np.sqrt(3 * high * h)
    u = np.sin(_HORIZON + _START + dx * np.arange(-steps, steps + 1))
    for _ in range(steps):
        down, middle, up = _neighbours(u, 0)
        u = middle + h * _generator(middle, 3 * (up - down) / (2 * dx), 3 * (up + down - 2 * middle) / dx**2, high)
    return u.item()
