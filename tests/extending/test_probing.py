"""What `tb.solve` finds out about an operator that defines nothing but `forward`."""

from functools import partial

import pytest
import torch
from torch import randn

import torchbilinear as tb
from tests import zoo
from torchbilinear import linalg, operators
from torchbilinear.operators import data
from torchbilinear.operators.models.selection import Selection
from torchbilinear.operators.recognition import recognised


class Bilinear(operators.BilinearOperator):
    def __init__(self, function, h_shape, x_shape):
        super().__init__(h_shape, x_shape)
        self.function = function

    def forward(self, h, x):
        return self.function(h, x)


class Intensities(operators.QuadraticOperator):
    def __init__(self, modes):
        super().__init__(modes.shape[-1], intensities=True)
        self.modes = modes

    def forward(self, x):
        return torch.einsum("kmn,...n->...km", self.modes, x).abs().square().sum(-2)


def user_operator(kind, dtype):
    a, b, scale = (randn(shape, dtype=dtype) for shape in ((72, 6), (72, 5), (5, 12)))
    index = torch.tensor([0, 1, 3, 4, 7])[:, None] + torch.arange(12)
    return {
        "frames": Bilinear(lambda h, x: h[..., None, :] * x[..., index], 12, 19),
        "scaled frames": Bilinear(
            lambda h, x: scale.sgn() * h[..., None, :] * x[..., index], 12, 19
        ),
        "gains": Bilinear(lambda h, x: h[..., None, :] * (x @ b.T).unflatten(-1, (12, 6)), 6, 5),
        "equations": Bilinear(lambda h, x: (h.flatten(-2) @ a.T) * (x @ b.T), (2, 3), 5),
        "mixed": Bilinear(lambda h, x: ((h @ a.T) * (x @ b.T)).cumsum(-1), 6, 5),
        "intensities": Intensities(a[None]),
        "two modes": Intensities(a.view(2, 36, 6)),
    }[kind]


MODELS = {
    "frames": Selection,
    "scaled frames": Selection,
    "gains": operators.GainCalibration,
    "equations": operators.BilinearEquations,
    "intensities": operators.PhaseRetrieval,
    "mixed": type(None),
    "two modes": type(None),
}


@zoo.every_dtype
@pytest.mark.parametrize("kind", MODELS)
def test_the_model_that_is_found_computes_the_same(kind, dtype):
    op = user_operator(kind, dtype)
    unknowns = [randn(3, *shape, dtype=dtype) for shape in op.unknown_shapes.values()]
    op, y = data.prepare(op, op(*unknowns))
    model = recognised(op, y)
    assert type(model) is MODELS[kind]
    if model is not None:
        assert (model(*unknowns) - y).norm() < 20 * torch.finfo(dtype).eps * y.norm()


@zoo.rotating(zoo.single, kind=MODELS, trouble=["none", "noise", "weights", "outlier"])
@pytest.mark.filterwarnings("ignore:OUTLIERS")
def test_each_is_solved(dtype, kind, trouble):
    op = user_operator(kind, dtype)
    truth = [1 + 0.3 * randn(3, *shape, dtype=dtype) for shape in op.unknown_shapes.values()]
    y, weights = op(*truth), None
    if trouble == "noise":
        y = y + 1e-3 * y.std() * torch.randn_like(y)
    elif trouble != "none":
        y.flatten(1)[:, 29] = 100
        weights = y != 100 if trouble == "weights" else None
    solution = tb.solve(op, y, weights=weights)
    assert solution.trusted.all()
    assert tb.metrics.relative_error(op, solution, *truth).max() < (
        0.02 if trouble == "noise" else 1e-3
    )


def test_gradients_still_reach_the_tensors_of_a_recognised_operator():
    a, b, h, x = (randn(shape, dtype=torch.float64) for shape in ((30, 3), (30, 2), 3, 2))
    y = (a @ h) * (b @ x) + 0.01 * randn(30)

    def lifted(a):
        solution = tb.solve(Bilinear(lambda h, x: (h @ a.T) * (x @ b.T), 3, 2), y, tol=1e-12)
        return torch.outer(solution.h, solution.x)

    zoo.check_gradients(lifted, [a], rtol=1e-3, step=1e-4)


def test_columns_of_very_different_norms_get_a_preconditioner():
    a, b, h, x = randn(900, 150), randn(900, 150), randn(150), randn(150)

    def iterations(scale):
        op = Bilinear(lambda h, x: torch.fft.fft((scale * h) @ a.T * (x @ b.T)).real, 150, 150)
        return tb.solve(op, op(h / scale, x), verify=False).iterations

    assert iterations(torch.logspace(0, 2, 150)) < 2 * iterations(1)


@pytest.mark.parametrize("per_sample", [False, True])
def test_a_batch_is_cut_unless_a_function_holds_a_tensor_for_each_sample(per_sample):
    a = randn(*[4] * per_sample, 20, 3)
    left = linalg.FunctionMap(lambda h: (a @ h[..., None])[..., 0], 3, 20)
    op = operators.ProductOperator(left, linalg.Matrix(randn(20, 2)))
    assert (data.select(op, torch.arange(4) < 2) is None) == per_sample


BENDS = {
    "offset": (lambda u, v: u * v + 1, "h and in x"),
    "saturation": (lambda u, v: torch.tanh(u * v), "h and in x"),
    "magnitude": (lambda u, v: u.abs() * v, "h,"),
    "affine": (lambda u, v: u * (v + 1), "x,"),
}


@pytest.mark.parametrize(
    "solve", [partial(tb.solve, max_iter=20), tb.solvers.GaussNewton(2)], ids=["solve", "class"]
)
@pytest.mark.parametrize(("bend", "names"), BENDS.values(), ids=BENDS)
def test_a_forward_that_is_not_bilinear_is_named(bend, names, solve):
    a, b = randn(40, 3), randn(40, 2)
    op = Bilinear(lambda h, x: bend(h @ a.T, x @ b.T), 3, 2)
    with pytest.warns(UserWarning) as caught:  # noqa: PT030
        assert not solve(op, op(randn(3), randn(2))).trusted
    assert f"not linear in {names}" in str(caught[0].message)


def test_a_forward_that_mixes_the_samples_of_a_batch_is_named():
    a, b = randn(40, 3), randn(40, 2)
    op = Bilinear(lambda h, x: (h @ a.T) * (x @ b.T).roll(3), 3, 2)
    with pytest.warns(UserWarning, match="mixes the samples"):
        tb.solve(op, op(randn(3), randn(2)), max_iter=5)
