"""Synthetic shaken photographs, in plain NumPy and SciPy."""

import numpy as np
import scipy.ndimage
import scipy.signal


def scene(shape, seed=0):
    """Overlapping discs of random brightness."""
    rng, position = np.random.default_rng(seed), np.indices(shape).transpose(1, 2, 0)
    image = np.full(shape, 0.5)
    for _ in range(shape[0] * shape[1] // 150):
        distance = np.linalg.norm(position - rng.random(2) * shape, axis=-1)
        image += (rng.random() - image) * np.clip(rng.uniform(3, 12) - distance, 0, 1)
    return image


def path(shape=(9, 9)):
    """A hook, which differs from its mirror images."""
    kernel = np.zeros(shape)
    kernel[1, 1:-1], kernel[2:-2, -2] = 1, 0.7
    return kernel / kernel.sum()


def shaken(image, kernel, noise=0.002):
    """The photograph, and the part of the scene that it shows."""
    blurred = scipy.signal.convolve(image, kernel, "same")
    blurred += noise * np.random.default_rng(1).normal(size=image.shape)
    return blurred[10:-10, 10:-10], image[10:-10, 10:-10]


def psnr(image, truth, reach=0):
    """At the best shift within `reach`, in quarters of a pixel."""
    image = np.asarray(image, float)
    inner = tuple(slice(reach, size - reach) for size in truth.shape)

    def error(shift):
        return np.mean((scipy.ndimage.shift(image, shift, order=1) - truth)[inner] ** 2)

    shift = np.zeros(2)
    for step, count in [(1, reach), (0.25, 2)] * bool(reach):
        for axis in (0, 1, 0):
            shifts = shift + step * np.arange(-count, count + 1)[:, None] * np.eye(2)[axis]
            shift = min(shifts, key=error)
    return -10 * np.log10(error(shift))
