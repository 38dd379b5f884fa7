"""The benchmark's problems as physics-informed networks in DeepXDE, on PyTorch.

Each network has the terminal condition built in, and is trained by Adam and then L-BFGS in float64.
"""

import contextlib
import io
import math
import os
import time
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

os.environ["DDE_BACKEND"] = "pytorch"
import deepxde as dde  # noqa: E402
import torch  # noqa: E402

_ADAM_SECONDS = 15


class Setup(NamedTuple):
    """Functions take rows `(x, t)`. `answer` turns the network's output into `u`."""

    x0: np.ndarray
    horizon: float
    points: np.ndarray
    layers: list[int]
    inputs: Callable
    answer: Callable
    residual: Callable


def _derivatives(rows, u):
    """`u_t`, `Du` and the diagonal of `D²u`."""
    first = torch.autograd.grad(u.sum(), rows, create_graph=True)[0]
    second = [torch.autograd.grad(column.sum(), rows, create_graph=True)[0] for column in first.T[:-1]]
    return first[:, -1], first[:, :-1], torch.stack([row[:, i] for i, row in enumerate(second)], dim=1)


def _box(rng, x0, radius, horizon, count):
    return np.column_stack([x0 + rng.uniform(-radius, radius, (count, len(x0))), rng.uniform(0, horizon, count)])


def example_3(rng):
    x0 = np.arange(1.0, 13)

    def answer(rows, output):
        return torch.sin(0.2 + rows[:, :-1].sum(1, keepdim=True)) + (0.2 - rows[:, -1:]) * output

    def residual(rows, u):
        rate, _, bends = _derivatives(rows, u)
        trace, wave = bends.sum(1), -torch.sin(rows.sum(1))
        return rate + torch.maximum(trace, 2 * trace) / 2 - torch.cos(rows.sum(1)) - 6 * torch.maximum(wave, 2 * wave)

    centre = torch.tensor([*x0, 0])
    return Setup(
        x0, 0.2, _box(rng, x0, 1, 0.2, 4000), [13, 32, 32, 32, 1], lambda rows: rows - centre, answer, residual
    )


def geometric_spread(rng):
    x0 = np.full(5, math.log(100))

    def answer(rows, output):
        """Each kink is smoothed over a width that grows as √(T - t), and that the network adjusts."""
        left, price = 1 - rows[:, -1:], torch.exp(rows[:, :-1].mean(1, keepdim=True))
        widths = 7 * torch.sqrt(left) * torch.exp(output[:, 1:] / 2)
        s = (price - torch.tensor([90.0, 110.0])) / widths
        calls = widths * (s * torch.special.ndtr(s) + torch.exp(-(s**2) / 2) / math.sqrt(2 * math.pi))
        return calls[:, :1] - calls[:, 1:] + left * output[:, :1]

    def residual(rows, u):
        rate, slopes, bends = _derivatives(rows, u)
        q = bends - slopes
        return (rate + torch.maximum(0.01 * q, 0.04 * q).sum(1) / 2) * torch.sqrt(1 - rows[:, -1])

    centre, scale = torch.tensor([*x0, 0.5]), torch.tensor([0.25] * 5 + [0.5])
    points = _box(rng, x0, 0.5, 1, 5000)
    return Setup(x0, 1, points, [6, 48, 48, 48, 3], lambda rows: (rows - centre) / scale, answer, residual)


def quadratic_control(rng):
    """In 100 dimensions a box misses the paths, so the points follow the diffusion. The network also sees `x·x`."""

    def terminal(rows):
        return torch.log((1 + (rows[:, :-1] ** 2).sum(1, keepdim=True)) / 2)

    def inputs(rows):
        squares = (rows[:, :-1] ** 2).sum(1, keepdim=True)
        return torch.cat([rows[:, :-1] / 100, squares / 100 - 1, 2 * rows[:, -1:] - 1], dim=1)

    def answer(rows, output):
        """g's argument is shifted, as diffusion shifts it, by an amount that the network adjusts."""
        shift = 200 * (1 - rows[:, -1:]) * torch.exp(output / 4)
        return torch.log(torch.exp(terminal(rows)) + shift / 2)

    def residual(rows, u):
        rate, slopes, bends = _derivatives(rows, u)
        return rate + bends.sum(1) - 10 * (slopes**2).sum(1)

    t = rng.uniform(size=(512, 1))
    points = np.hstack([np.sqrt(2 * t) * rng.normal(size=(512, 100)) * rng.uniform(0.8, 1.2, (512, 1)), t])
    return Setup(np.zeros(100), 1, points, [102, 32, 32, 32, 1], inputs, answer, residual)


def chain(rng):
    """The points follow the diffusion, as far out as steered paths go."""
    x0 = 0.4 * np.sin(np.arange(20))

    def answer(rows, output):
        """Steering flattens each well to a parabola and weakens the links, at rates that the network adjusts."""
        x, left = rows[:, :-1], 0.5 - rows[:, -1:]
        wells = (x**2 - 1) ** 2 / (1 + 4 * left * (1 + x**2) * torch.exp(output[:, :20] / 2))
        links = 0.4 * (torch.diff(x) ** 2).sum(1, keepdim=True) * torch.exp(left * (output[:, 20:21] - 1))
        return wells.sum(1, keepdim=True) + links + 20 * left * output[:, 21:]

    def residual(rows, u):
        rate, slopes, bends = _derivatives(rows, u)
        return rate + (bends - slopes**2).sum(1) / 2

    t = rng.uniform(0, 0.5, (2000, 1))
    points = np.hstack([1.6 * np.tanh((x0 + np.sqrt(2 * t) * rng.normal(size=(2000, 20))) / 1.6), t])
    return Setup(x0, 0.5, points, [21, 48, 48, 48, 22], lambda rows: rows, answer, residual)


SETUPS = {
    "example-6.3": example_3,
    "geometric-spread-5": geometric_spread,
    "quadratic-control-10": quadratic_control,
    "chain": chain,
}


def train(name, seconds):
    """Pairs of the time since training began and the value then."""
    with contextlib.redirect_stdout(io.StringIO()):
        dde.config.set_default_float("float64")
    dde.config.set_random_seed(0)
    setup, trace, started = SETUPS[name](np.random.default_rng(0)), [], time.perf_counter()
    network = dde.nn.FNN(setup.layers, "tanh", "Glorot normal")
    network.apply_feature_transform(setup.inputs)
    network.apply_output_transform(setup.answer)
    data = dde.data.PDE(dde.geometry.PointCloud(setup.points), setup.residual, [], anchors=setup.points)
    model, start = dde.Model(data, network), torch.tensor([[*setup.x0, 0.0]])

    class Watch(dde.callbacks.Callback):
        def __init__(self, until):
            super().__init__()
            self.until = until

        def on_epoch_end(self):
            trace.append((time.perf_counter() - started, network(start).item()))
            model.stop_training = trace[-1][0] > self.until

    dde.optimizers.set_LBFGS_options(maxiter=10**6, gtol=0)
    dde.optimizers.LBFGS_options.update(iter_per_step=20, fun_per_step=50)
    with contextlib.redirect_stdout(io.StringIO()):
        model.compile("adam", lr=3e-3)
        model.train(iterations=10**6, display_every=10**6, callbacks=[Watch(min(_ADAM_SECONDS, seconds / 4))])
        model.compile("L-BFGS")
        model.train(callbacks=[Watch(seconds)])
    return trace
