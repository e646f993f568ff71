from functools import reduce

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch.testing import assert_close

from tests import zoo
from torchbilinear import linalg

C = torch.complex128
shapes = st.lists(st.integers(1, 5), min_size=1, max_size=3).map(tuple)

MAPS = {
    "matrix": lambda: linalg.Matrix(torch.randn(4, 3, dtype=C)),
    "real_matrix": lambda: linalg.Matrix(torch.randn(2, 4, 3, dtype=torch.float64)),
    "stack": lambda: linalg.Matrix(torch.randn(2, 5, 4, 3, dtype=C), 2),
    "diagonal": lambda: linalg.Diagonal(torch.randn(3, dtype=C), (4, 3)),
    "separable": lambda: linalg.Separable([torch.randn(n, n + 1, dtype=C) for n in (2, 3, 4)], 2),
    "fourier": lambda: linalg.Fourier((2, 5, 4), 2, centered=True),
    "sum": lambda: linalg.Sum((2, 3, 4), 1),
    "reshape": lambda: linalg.Reshape((2, 3), 6),
    "function": lambda: linalg.FunctionMap(lambda x: 1j * x.cumsum(-1), 4, 4),
    "composed": lambda: linalg.Fourier(4).H @ linalg.Matrix(torch.randn(4, 3, dtype=C)),
    "user": lambda: zoo.UserMap(torch.randn(4, 6, dtype=C), (2, 3)),
}


@pytest.mark.parametrize("name", MAPS)
@pytest.mark.parametrize("mode", [torch.enable_grad, torch.no_grad, torch.inference_mode])
def test_dot_test(name, mode):
    a = MAPS[name]()
    x, y = (torch.randn(3, 2, *shape, dtype=C) for shape in (a.in_shape, a.out_shape))
    with mode():
        assert_close(zoo.real_inner(a(x), y), zoo.real_inner(x, a.H(y)))


@given(shapes, st.booleans())
def test_fourier_is_numpys_for_odd_even_and_oblong_shapes(shape, centered):
    x = torch.randn(shape, dtype=C)
    before, after = (np.fft.ifftshift, np.fft.fftshift) if centered else (np.asarray, np.asarray)
    expected = after(np.fft.fftn(before(x.numpy()), norm="ortho"))
    dft = linalg.Fourier(shape, centered=centered)
    np.testing.assert_allclose(dft(x), expected, atol=1e-12)
    assert_close(dft.adjoint(dft(x)), x)


@given(shapes)
def test_separable_is_the_kronecker_product(shape):
    matrices = [torch.randn(n + 1, n, dtype=C) for n in shape]
    dense, x = reduce(np.kron, [m.numpy() for m in matrices]), torch.randn(shape, dtype=C)
    a = linalg.Separable(matrices)
    np.testing.assert_allclose(a(x).flatten(), dense @ x.flatten().numpy(), atol=1e-10)
    np.testing.assert_allclose(a.gains(x).flatten(), (abs(dense) ** 2).sum(0))


@given(
    st.sampled_from(zoo.SINGLE + zoo.DOUBLE),
    st.sampled_from(zoo.SINGLE + zoo.DOUBLE),
    st.sampled_from([(), (2,), (1, 2)]),
    st.sampled_from([(), (2,), (3, 1), (3, 2)]),
)
def test_matrix_mixes_dtypes_and_broadcasts(matrix_dtype, dtype, matrix_batch, batch):
    matrix = torch.randn(*matrix_batch, 4, 3, dtype=matrix_dtype)
    x = torch.randn(*batch, 3, dtype=dtype)
    expected = np.einsum("...mn,...n->...m", matrix, x)
    assert_close(linalg.Matrix(matrix)(x), torch.from_numpy(expected), atol=1e-5, rtol=1e-5)


def test_probed_gains_are_near_the_column_norms():
    matrix = 3 * torch.randn(400, 20)
    gain = zoo.UserMap(matrix, (20,)).gains(matrix)
    assert_close(gain, matrix.square().sum(0).mean()[None], rtol=0.1, atol=0)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: linalg.Matrix(torch.ones(3)), "matrix must have at least 2"),
        (lambda: linalg.Matrix(torch.ones(3, 2))(torch.ones(3)), r"x must have shape \(..., 2\)"),
        (lambda: linalg.Diagonal(torch.ones(3), 4), "diagonal must broadcast"),
        (lambda: linalg.Fourier(4) @ linalg.Fourier(3), "right side of @"),
        (lambda: linalg.Fourier(4, 2), "ndim"),
        (lambda: linalg.Reshape(4, 3), "out_shape"),
        (lambda: linalg.FunctionMap(torch.neg, 3, 4)(torch.ones(3)), "result of function"),
    ],
)
def test_bad_arguments_are_named(call, message):
    with pytest.raises(ValueError, match=message):
        call()
