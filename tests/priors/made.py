"""Small problems that only a prior can solve, and priors as a user would write them."""

import torch
from torch import randn

import torchbilinear as tb
from torchbilinear import priors, problems
from torchbilinear.problems import Instance

QPSK = torch.tensor([1, 1j, -1, -1j])


class Huber(priors.Proximal):
    """Σ z²/2δ where |z| < δ, and |z| − δ/2 elsewhere."""

    def __init__(self, delta=0.01):
        super().__init__()
        self.delta = delta

    def forward(self, z, step):
        return z - step * z / z.abs().maximum(self.delta + step)

    def value(self, z):
        inner = z.abs().clamp_max(self.delta)
        return (inner * (z.abs() - inner / 2) / self.delta).flatten(1).sum(1)


def spikes(batch, size, count, dtype=torch.float32):
    values = randn(batch, size, dtype=dtype)
    return (values + values.sgn() / 3) * (torch.rand(batch, size).argsort(1) < count)


def steps(batch, size=96):
    return randn(batch, 4).repeat_interleave(size // 4, 1)


def sparse_equations(rows=60, batch=4, dtype=torch.float32, **options):
    x = spikes(batch, 128, 5, dtype)
    return problems.bilinear_equations(8, 128, rows, x=x, batch=batch, dtype=dtype, **options)


def sparse_phase(rows=80, batch=4, dtype=torch.complex64, **options):
    x = spikes(batch, 100, 4, dtype)
    return problems.phase_retrieval(100, rows, x=x, batch=batch, dtype=dtype, **options)


def sparse_calibration(rows=80, batch=4, **options):
    return problems.gain_calibration(
        128, 16, rows // 16, x=spikes(batch, 128, 8), batch=batch, **options
    )


def sparse_sensing(rows=70, batch=4, **options):
    return problems.matrix_sensing(4, 100, rows, x=spikes(batch, 100, 4), batch=batch, **options)


def flat_signal(rows=72, batch=3, **options):
    return problems.gain_calibration(96, 12, rows // 12, x=steps(batch), batch=batch, **options)


def measured(op, *truth, noise=0.0):
    y = op(*truth)
    return Instance(op, y + noise * y.std() * torch.randn_like(y), truth[0], truth[-1])


def spike_train(kernel=(10,), signal=(400,), mode="circular", batch=3, noise=0.01):
    x = spikes(batch, torch.Size(signal).numel(), 12).view(batch, *signal)
    return measured(
        tb.operators.BlindConvolution(kernel, signal, mode), randn(batch, *kernel), x, noise=noise
    )


def messages(rows=80, batch=4, noise=0.1):
    op = tb.operators.BlindDemixing(randn(2, rows, 30, dtype=torch.complex64), 4)
    h, x = randn(batch, 2, 4, dtype=torch.complex64), QPSK[torch.randint(4, (batch, 2, 30))]
    return measured(op, h / h.norm(dim=-1, keepdim=True), x, noise=noise)


def diffraction(batch=2, padded=False):
    """The instance and its support, which has no symmetry."""
    support = torch.zeros((7, 7) if padded else (16, 16), dtype=torch.bool)
    support[:7, :7] = torch.ones(7, 7).tril(2)
    op = tb.operators.MaskedFourier(torch.ones(1, *support.shape), 16)
    return measured(op, support * (0.2 + torch.rand(batch, *support.shape))), support
