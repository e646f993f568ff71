"""`tb.solve` on random bilinear equations with L = 128 and P = 64."""

import torch

import torchbilinear as tb
from experiments.common import header, row, share


def accuracy(trials: int) -> None:
    """The share that reaches 1e-4 in single precision and 1e-10 in double, at M = 3L."""
    header("dtype", "reached", "median error")
    for dtype in (torch.float32, torch.complex64, torch.float64, torch.complex128):
        op, y, h, x = tb.problems.bilinear_equations(128, 64, 384, batch=trials, dtype=dtype)
        errors = tb.metrics.relative_error(op, tb.solve(op, y), h, x)
        bound = 1e-4 if dtype.to_real() == torch.float32 else 1e-10
        row(dtype, f"{share(errors < bound):.0%}", f"{errors.median():.1e}")


def iterations(trials: int) -> None:
    """The median iterations to a residual of 3e-5, at M = 6L."""
    op, y, _, _ = tb.problems.bilinear_equations(128, 64, 768, batch=trials)
    header("method", "iterations")
    row("tb.solve", int(tb.solve(op, y, tol=3e-5).iterations.median()))
    for name in ("ConjugateGradient", "GaussNewton", "AlternatingLeastSquares", "GradientDescent"):
        row(name, int(getattr(tb.solvers, name)(tol=3e-5)(op, y).iterations.median()))
    row("SIGIBE", int(tb.baselines.sigibe(tol=3e-5)(op, y).iterations.median()))


PARTS = [accuracy, iterations]
