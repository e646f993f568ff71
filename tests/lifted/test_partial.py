import numpy as np
import pytest
import scipy.linalg
import torch

import torchbilinear as tb
from tests import zoo
from torchbilinear.linalg.partial import METHODS, Actions, Thresholding
from torchbilinear.linalg.small import Triplets, decompose


def setting(values, shape, dtype, hermitian=False):
    """A matrix with these singular values in random inner products: its actions and its factors."""
    roots = [
        torch.eye(n, dtype=dtype) + torch.randn(n, n, dtype=dtype) / (3 * n**0.5) for n in shape
    ]
    frames = [torch.linalg.qr(torch.randn(n, len(values), dtype=dtype)).Q for n in shape]
    sides = [
        (torch.linalg.solve(root, q), root.mH @ root) for root, q in zip(roots, frames, strict=True)
    ]
    (u, left), (v, right) = sides[:1] * 2 if hermitian else sides
    w = (u * values) @ v.mH
    backward = None if hermitian else lambda z: z @ (w.mH @ left).T
    actions = Actions(
        lambda z: z @ (w @ right).T, backward, lambda z: z @ left.T, lambda z: z @ right.T, shape[0]
    )
    start = Triplets(torch.ones(1), *(torch.randn(1, n, dtype=dtype) for n in shape))
    return actions, start, u, v


def shrunk(found, threshold):
    return (found.left.T * (found.values - threshold).clamp_min(0)) @ found.right.conj()


@zoo.double
@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("shape", [(40, 30), (30, 40)])
@pytest.mark.parametrize("above", [0, 1, 7, 30])
def test_thresholding_grows_to_the_rank_that_it_needs(dtype, method, shape, above):
    values, threshold = (
        0.8 ** torch.arange(30.0).double(),
        torch.tensor([0.8 ** (above - 0.5)]).double(),
    )
    actions, start, u, v = setting(values, shape, dtype)
    steps = 30 if method == "lanczos" else 4
    found = Thresholding(method, steps, None, False, 200)(actions, threshold, start, 1e-11)
    assert len(found.values) == min(above + 1, 30)
    torch.testing.assert_close(
        shrunk(found, threshold), shrunk(Triplets(values, u.T, v.T), threshold), atol=1e-9, rtol=0
    )


@zoo.double
@pytest.mark.parametrize("cap", [None, 2])
def test_only_the_largest_positive_eigenvalues_count(dtype, cap):
    values, threshold = torch.tensor([5, 3, 2, 0.5, -2, -5, -40.0]).double(), torch.ones(1).double()
    actions, start, u, _ = setting(values, (30, 30), dtype, hermitian=True)
    found = Thresholding("restarted", 4, cap, False, 200)(actions, threshold, start, 1e-11)
    expected = shrunk(Triplets(values, u.T, u.T).first(cap or 7), threshold)
    torch.testing.assert_close(shrunk(found, threshold), expected, atol=1e-9, rtol=0)


@zoo.double
@pytest.mark.parametrize("hermitian", [False, True])
@pytest.mark.parametrize("values", [[3, 2, 0.5, 0.2], [2, 2, 2, 0], [3, 0, 0, 0], [0, 0, 0, 0]])
def test_thresholding_has_the_right_gradient_at_zero_and_repeated_values(dtype, hermitian, values):
    q, threshold = torch.linalg.qr(torch.randn(4, 4, dtype=dtype)).Q, torch.ones(1).double()

    def threshold_of(matrix):
        return shrunk(
            decompose((matrix + matrix.mH) / 2 if hermitian else matrix, threshold, hermitian), 1
        )

    matrix = (q * torch.tensor(values)) @ q.mH
    expected = scipy.linalg.funm(matrix.numpy(), lambda s: np.maximum(s.real - 1, 0), disp=False)[0]
    np.testing.assert_allclose(threshold_of(matrix), expected, atol=1e-7)
    assert torch.autograd.gradcheck(threshold_of, matrix.requires_grad_())


@pytest.mark.parametrize("method", METHODS)
def test_the_partial_svd_of_a_map_is_scipys(method):
    a, weights = torch.randn(5, 6, 20, dtype=torch.complex128), 1 + torch.rand(5, 6).double()
    metric = tb.linalg.DiagonalProduct(weights)
    u, s, v = tb.linalg.partial_svd(tb.linalg.Matrix(a, 2), 3, out_metric=metric, method=method)
    np.testing.assert_allclose(
        s, scipy.linalg.svdvals((weights[..., None].sqrt() * a).flatten(0, 1))[:3]
    )
    torch.testing.assert_close((a @ v.T).movedim(-1, 0), s[:, None, None] * u)
    torch.testing.assert_close(v @ v.mH, torch.eye(3).to(v))
