"""Problems whose true solution is known, and the error of a run against it."""

from dataclasses import replace
from functools import cache

import numpy as np
from scipy.special import j0, j1, jn_zeros
from solutions import gaussian, harmonic, with_scheme

from gpe_dolfinx import Box, Case, Equation, GroundState, Imprint, run


def centred(half, dim, equation, initial, end_time=0, boundary="dirichlet"):
    return Case(Box([(-half, half)] * dim, 8, boundary), equation, initial, end_time)


def packet(x, t):
    width = 1 + 1j * t
    return np.exp(-((x[0] + 8 - 8 * t) ** 2) / (2 * width) + 8j * x[0] - 32j * t) / np.sqrt(width)


def swinging(offset):
    def exact(x, t):
        phase = (offset + 0.5) * t + np.sin(t) * (x[0] - np.cos(t) / 2)
        return gaussian(x - np.cos(t)) * np.exp(-1j * phase)

    equation = Equation(potential=lambda x: harmonic(x) + offset)
    return centred(8, 1, equation, lambda x: exact(x, 0), np.pi), exact


def dark(x, t):
    return (0.28j + 0.96 * np.tanh(4.8 * (x[0] + 3 - 1.4 * t))) * np.exp(-25j * t)


def bright(x, t):
    return np.sqrt(2) * np.exp(1j * (x[0] / 2 + 3 * t / 4)) / np.cosh(x[0] + 5 - t)


def drum(x, t):
    r, root = np.hypot(*x), jn_zeros(0, 1)[0]
    return (r < 1) * j0(root * r) / j1(root) / np.sqrt(np.pi)


def pair(x):
    return 0.16 * (x[0] - 1 + 1j * x[1]) * (x[0] + 1 - 1j * x[1]) * np.exp(-harmonic(x) / 1.75)


def rim(x):
    return 0.1 * np.maximum(np.abs(x[0]) - 22, 0) ** 2


CLOUD = Equation(potential=harmonic, beta=100)
DISPLACED = GroundState(Equation(potential=lambda x: harmonic(x - 0.7), beta=100))
SHAKEN = Equation(potential=lambda x, t: harmonic(x) + 20 * np.cos(40 * t) * x[0])
BARRIER = Equation(potential=lambda x: 8 * np.exp(-50 * x[0] ** 2), absorption=rim)
DISK = Equation(potential=lambda x: np.where(harmonic(x) < 0.5, 0, 1e10))
INCOMING = Imprint(lambda x: gaussian(x / 2 + 4), lambda x: 2 * x[0])

# The exact solution, or the points an axis and the steps of a converged spectral run.
PROBLEMS = {
    "swing": swinging(0),
    "offset": swinging(1000),
    "packet": (centred(20, 1, Equation(), lambda x: packet(x, 0), 2), packet),
    "dark": (centred(10, 1, Equation(beta=25), lambda x: dark(x, 0), 3, "neumann"), dark),
    "bright": (centred(30, 1, Equation(1, beta=-1), lambda x: bright(x, 0), 10), bright),
    "disk": (centred(1.2, 2, DISK, GroundState()), drum),
    "still": (centred(12, 1, CLOUD, GroundState(), 10), (192, 1000)),
    "slosh": (centred(12, 1, CLOUD, DISPLACED, 10), (192, 1000)),
    "shaken": (centred(10, 1, SHAKEN, gaussian, 5), (96, 300)),
    "barrier": (centred(30, 1, BARRIER, INCOMING, 7), (768, 700)),
    "quench": (centred(12, 1, Equation(0.5, lambda x: x[0] ** 2, 30), gaussian, 5), (384, 1000)),
    "cloud": (centred(8, 2, CLOUD, GroundState()), (96, 0)),
    "slosh 2D": (centred(9, 2, CLOUD, DISPLACED, 1), (80, 40)),
    "pair": (centred(10, 2, Equation(potential=harmonic, beta=200), pair, 1), (160, 80)),
    "ball": (centred(6, 3, Equation(0.5, harmonic, 10), lambda x: gaussian(x - 0.5), 1), (40, 16)),
}


def case_of(words):
    """From "problem, cells, degree, scheme, steps", with a t after a tensor degree."""
    name, cells, degree, scheme, steps = words.split(", ")
    case = PROBLEMS[name][0]
    case = replace(
        case,
        domain=Box(case.domain.bounds, int(cells), case.domain.boundary),
        steps=int(steps),
        degree=int(degree.rstrip("t")),
        elements="tensor" if degree.endswith("t") else "simplex",
        diagnostics_every=max(1, int(steps) // 32),
    )
    return with_scheme(case, scheme)


@cache
def _truth(name):
    case, known = PROBLEMS[name]
    x = np.random.default_rng(0).uniform(*case.domain.bounds[0], (case.domain.dim, 6000))
    if callable(known):
        return x, known(x, case.end_time)
    return x, run(case_of(f"{name}, {known[0]}, 1, sp6, {known[1]}")).evaluate(x)


def true_error(words, result, *, up_to_a_phase=False, of_the_density=False):
    x, true = _truth(words.split(", ")[0])
    u = result.evaluate(x)
    if of_the_density:
        return np.abs(np.abs(u) ** 2 - np.abs(true) ** 2).sum() / np.linalg.norm(true) ** 2
    if up_to_a_phase:
        u = u * np.exp(1j * np.angle(np.vdot(u, true)))
    return np.linalg.norm(u - true) / np.linalg.norm(true)
