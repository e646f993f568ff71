"""Phase retrieval against deepinv."""

import functools
from typing import Any

import torch

import torchbilinear as tb
from benchmarks.plain import Watch
from benchmarks.race import grid, race, race_header
from torchbilinear.problems import Instance


@functools.cache
def _physics(op: Any, patched: bool) -> tuple[Any, float]:
    """The operator as deepinv's, scaled to BᴴB ≈ I as its own are, and the factor on y.

    deepinv's dense adjoint copies the matrix to conjugate it at each call, unless `patched`.
    """
    import deepinv

    if isinstance(op, tb.operators.MaskedFourier):
        gain = 1 / len(op.masks)
        masks = op.masks * gain**0.5
        conjugates = masks.conj().resolve_conj()
        linear = deepinv.physics.LinearPhysics(
            A=lambda x: torch.fft.fft2(masks * x, norm="ortho"),
            A_adjoint=lambda y: (conjugates * torch.fft.ifft2(y + 0j, norm="ortho")).sum(1, True),
        )
        return deepinv.physics.PhaseRetrieval(linear), gain
    matrix = op.transform.matrix
    physics = deepinv.physics.RandomPhaseRetrieval(len(matrix), (1, 32, 32))
    physics.B._A = matrix / len(matrix) ** 0.5
    adjoint = physics.B._A.conj().T
    physics.B._A_adjoint = adjoint.resolve_conj() if patched else adjoint
    return physics, 1 / len(matrix)


def amplitude_flow(
    problem: Instance, watch: Watch, step: float, power: int, shift: float, patched: bool = False
) -> None:
    """deepinv's spectral start and amplitude gradient, without the overhead of its optimizers."""
    from deepinv.optim import AmplitudeLoss
    from deepinv.optim.phase_retrieval import spectral_methods

    (physics, gain), loss = _physics(problem.op, patched), AmplitudeLoss()
    y = gain * problem.y[None]
    torch.manual_seed(0)
    x = spectral_methods(y, physics, n_iter=power, lamb=shift)
    while True:
        watch(x.reshape(problem.x.shape))
        x = x - step * loss.grad(x, y, physics)


def phase_retrieval() -> None:
    """Time to the error of the default call, with 1% noise."""
    race_header()
    race(
        "Dense, 32 × 32, m = 5n",
        functools.partial(tb.problems.phase_retrieval, 1024, 5120, noise_model="poisson"),
        {
            # Longer steps diverge here.
            "deepinv": (amplitude_flow, grid(step=[0.7], power=[300], shift=[10])),
            "deepinv, tuned and patched": (
                amplitude_flow,
                grid(step=[0.7, 0.8], power=[30, 60], shift=[2], patched=[True]),
            ),
        },
    )
    race(
        "256 × 256 from 4 masks",
        functools.partial(tb.problems.masked_fourier, (256, 256), 4, noise_model="poisson"),
        {
            "deepinv": (amplitude_flow, grid(step=[0.9], power=[300, 400, 500], shift=[10])),
            "deepinv, tuned": (amplitude_flow, grid(step=[0.9, 1.0], power=[60, 100], shift=[2])),
        },
    )
