"""Blind deconvolution in known subspaces."""

import numpy as np
import scipy.io
import torch
from torch import Tensor

import torchbilinear as tb
from experiments.common import (
    data,
    header,
    panels,
    photograph,
    pictures,
    row,
    save,
    share,
)


def random_subspace(trials: int) -> None:
    """The share recovered of a 50-tap kernel and a signal in a random 50-dimensional subspace."""
    lengths = [120, 140, 160, 200]
    header("samples", *lengths)
    problems = [tb.problems.blind_convolution(50, n, 50, batch=trials) for n in lengths]
    errors = [tb.metrics.relative_error(op, tb.solve(op, y), h, x) for op, y, h, x in problems]
    row("tb.solve", *(f"{share(each < tb.metrics.RECOVERED):.0%}" for each in errors))


def haar(n: int) -> np.ndarray:
    if n == 1:
        return np.ones((1, 1))
    return np.vstack([np.kron(haar(n // 2), [1, 1]), np.kron(np.eye(n // 2), [1, -1])]) / 2**0.5


def wavelet_subspace(image: Tensor, count: int) -> tuple[tb.linalg.LinearMap, Tensor]:
    """The span of the image's largest Haar coefficients, and those coefficients."""
    synthesis = tb.linalg.Separable([torch.tensor(haar(n).T).float() for n in image.shape])
    coefficients = synthesis.adjoint(image).flatten()
    kept = coefficients.abs().topk(count).indices

    def scatter(x: Tensor) -> Tensor:
        full = x.new_zeros((*x.shape[:-1], image.numel())).index_add(-1, kept, x)
        return full.unflatten(-1, image.shape)

    choose = tb.linalg.FunctionMap(scatter, count, image.shape, lambda z: z.flatten(-2)[..., kept])
    return synthesis @ choose, coefficients[kept]


def image(_: int) -> None:
    """A 128×128 photograph in the span of 1600 Haar wavelets, under each measured camera shake."""
    basis, x = wavelet_subspace(photograph("camera", 128), 1600)
    header("kernel", "size", "error", "iterations")
    for k in range(1, 9):
        h = torch.tensor(scipy.io.loadmat(data(f"levin09/im01_ker0{k}.mat"))["f"]).float()
        op = tb.operators.BlindConvolution(h.shape, (128, 128), "circular", signal_basis=basis)
        solution = tb.solve(op, y := op(h, x))
        error = tb.metrics.relative_error(op, solution, h, x)
        row(k, len(h), f"{error:.1e}", int(solution.iterations))
        if k == 4:
            found = tb.metrics.align(op, solution, h, x)
            shown = {"blurred": y, "recovered": basis(found.x), "kernel": h, "recovered ": found.h}
    figure, axes = panels(1, 4, 2.6)
    pictures(axes, shown)
    save(figure, "deconvolution")


PARTS = [random_subspace, image]
