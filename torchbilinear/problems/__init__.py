"""Seeded random instances. The same arguments give the same instance, on any device.

Every function returns an `Instance` and takes these keywords:

- noise: ‖e‖/‖op(h, x)‖, for the noise e in y.
- noise_model: "gaussian", or "poisson" for scaled counts, whose expected noise has that level.
  Counts need measurements that are real and nonnegative.
- h, x: True values to use instead of random ones.
- batch: The leading dimensions of y, h and x.
- shared: One operator for the whole batch, instead of one for each sample.
- seed: Picks the instance.
- dtype, device: A complex dtype makes the operator and the unknowns complex.
"""

from torchbilinear.problems.bilinear import (
    bilinear_equations,
    blind_convolution,
    blind_demixing,
    gain_calibration,
    matrix_sensing,
)
from torchbilinear.problems.quadratic import deautoconvolution, masked_fourier, phase_retrieval
from torchbilinear.problems.source import Instance

__all__ = [
    "Instance",
    "bilinear_equations",
    "blind_convolution",
    "blind_demixing",
    "deautoconvolution",
    "gain_calibration",
    "masked_fourier",
    "matrix_sensing",
    "phase_retrieval",
]
