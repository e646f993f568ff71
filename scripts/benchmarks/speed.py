"""`tb.solve` against the papers' methods and L-BFGS."""

import functools

import torchbilinear as tb
from benchmarks import plain
from benchmarks.race import DEVICE, grid, race, race_header

_SIGIBE = grid(step=[0.4], ramp=[75], power=[50])
_FASTER_SIGIBE = grid(step=[0.4, 0.5, 0.3], ramp=[10, 3, 25], power=[3, 10])
_LBFGS = plain.lbfgs, grid(history=[5, 3, 10], search=["strong_wolfe", None])


def speed() -> None:
    """Time to the error of the default call, with 1% noise."""
    equations = functools.partial(tb.problems.bilinear_equations, 128, 64, 768)
    race_header()
    race(
        "256 bilinear problems, 128 × 64, M = 768",
        functools.partial(equations, batch=256, shared=True),
        {
            "SIGIBE": (plain.sigibe, _SIGIBE),
            "SIGIBE, tuned": (plain.sigibe, _FASTER_SIGIBE),
            "L-BFGS": _LBFGS,
        },
    )
    name, alone = "SIGIBE in NumPy", plain.sigibe_numpy
    if DEVICE.type != "cpu":
        name, alone = "SIGIBE", plain.sigibe
    peers = {name: (alone, _SIGIBE), f"{name}, tuned": (alone, _FASTER_SIGIBE)}
    race("One of them", equations, peers)
    race(
        "One of 1280 × 640, M = 7680",
        functools.partial(tb.problems.bilinear_equations, 1280, 640, 7680),
        {"L-BFGS": _LBFGS},
    )
    faster = grid(step=[0.5, 0.6, 0.7, 0.4], power=[3, 10])
    race(
        "Demixing, K = N = 50, s = 10, m = 2500",
        functools.partial(tb.problems.blind_demixing, 50, 50, 10, 2500),
        {
            "Wirtinger flow": (plain.wirtinger_flow, grid(step=[0.1], power=[50])),
            "Wirtinger flow, tuned": (plain.wirtinger_flow, faster),
        },
    )
    race(
        "Calibration, n = 256, m = 64, p = 8, ρ = 0.9",
        functools.partial(tb.problems.gain_calibration, 256, 64, 8, deviation=0.9),
        {"Cambareri and Jacques": (plain.blind_calibration, grid())},
    )
