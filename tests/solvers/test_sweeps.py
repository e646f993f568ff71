"""Kaczmarz sweeps: PyTorch against dense NumPy, the kernel against PyTorch, and `solve`."""

import multiprocessing
from types import SimpleNamespace

import numpy as np
import pytest
import torch

import torchbilinear as tb
from tests import zoo
from torchbilinear import linalg, operators
from torchbilinear.linalg.vectors import as_real
from torchbilinear.operators.rows import sweeps
from torchbilinear.operators.rows.dense import dense_rows
from torchbilinear.solvers import thresholds
from torchbilinear.solvers.methods import kaczmarz

MODELS = {
    "equations": ([(131, 7), (131, 5)], operators.BilinearEquations),
    "calibration": ([(11, 5, 7)], operators.GainCalibration),
    "few snapshots": ([(3, 19, 2)], operators.GainCalibration),
    "phase": ([(77, 9)], operators.PhaseRetrieval),
    "demixing": ([(3, 101, 5)], lambda codes: operators.BlindDemixing(codes, 7)),
}


def problem(model, dtype, batch, shared):
    shapes, build = MODELS[model]
    op = build(*(torch.randn(*[batch][: not shared], *shape, dtype=dtype) for shape in shapes))
    y = zoo.measure(op, *zoo.factors(op, dtype, (batch,)))
    blocks = zoo.factors(op, dtype, (batch,))[-len(op.unknown_shapes) :]
    z = torch.cat([each.flatten(1) for each in blocks], -1)
    scale = 0.5 + torch.rand(1 if shared else batch, as_real(z).shape[-1], dtype=dtype.to_real())
    return op, dense_rows(op, y), y.flatten(1).to(dtype), z, scale


def measured(op, z):
    sizes = [np.prod(shape) for shape in op.unknown_shapes.values()]
    pairs = zip(z.split(sizes), op.unknown_shapes.values(), strict=True)
    return op(*(part.view(shape) for part, shape in pairs)).flatten()


@pytest.mark.parametrize("model", MODELS)
def test_a_sweep_is_its_formula_with_the_operators_own_jacobian(model):
    op, rows, y, z, scale = problem(model, torch.complex128, 1, shared=True)
    sweep, point, energy = sweeps.Sweep(rows, y, scale), as_real(z[0]).numpy(), 0
    data = sweep.data

    def parts(point):
        return as_real(measured(op, torch.view_as_complex(point.view(-1, 2))) + 0j)

    for span in sweep.spans:
        chosen, at = data.order[span].numpy(), torch.tensor(point)
        jacobian = torch.func.jacrev(parts)(at).numpy().reshape(-1, 2, len(point))[chosen]
        r = (parts(at) - as_real(y[0])).numpy().reshape(-1, 2)[chosen]
        maps = op.factorize(y.dtype)[0]
        blocks = torch.view_as_complex(at.view(-1, 2)).split([rows.terms * n for n in rows.sizes])
        features = [
            maps[n](b.view(op.unknown_shapes[n]))
            for n, b in zip("hx", blocks, strict=True)
            if n in maps
        ]
        u, v = (abs(f.expand_as(features[-1]).numpy()) ** 2 for f in (features[0], features[-1]))
        size = (rows.sizes[0] * v + rows.sizes[1] * u).reshape(rows.terms, -1).sum(0)
        w = 1 / (data.floor[0, span].numpy() + size[chosen] / sum(rows.sizes))
        g = np.einsum("mkn,mk,m->n", jacobian, r, w)
        omega, s = data.relaxation * (2 if model == "phase" else 1), scale[0].numpy()
        point, energy = (
            point - omega * w @ (r**2).sum(1) / (g @ (s * g)) * s * g,
            energy + (r**2).sum(),
        )
    new, size = sweep(z)
    assert sorted(data.order.tolist()) == list(range(y.numel()))
    np.testing.assert_allclose(as_real(new[0]), point, atol=1e-10)
    np.testing.assert_allclose(size, energy**0.5)


@pytest.fixture
def threads():
    torch.set_num_threads(3)
    yield
    torch.set_num_threads(1)


# Each kind of arrays takes seconds to compile, so not every model meets every dtype.
@pytest.mark.parametrize(
    ("models", "dtype"),
    [
        (["equations"], torch.float32),
        (["calibration", "few snapshots", "phase"], torch.float64),
        (["equations", "demixing"], torch.complex64),
        (["calibration", "phase"], torch.complex128),
    ],
    ids=str,
)
def test_the_kernel_agrees_with_torch(models, dtype, threads, monkeypatch):
    ways = {
        "one thread": (2, True, {}),
        "threads share samples": (5, False, {"_WORTH_A_THREAD": 1}),
        "threads share rows": (2, False, {"_WORTH_A_THREAD": 1}),
        "matrix products": (301, True, {"_WORTH_A_THREAD": 1}),
        "torch's products": (5, True, {"_BYTES": 0}),
    }
    for model in models:
        for way, (batch, shared, settings) in ways.items():
            _, rows, y, z, scale = problem(model, dtype, batch, shared)
            with monkeypatch.context() as patch:
                for name, value in settings.items():
                    patch.setattr(sweeps, name, value)
                found = sweeps.CompiledSweep(rows, y, scale)(z)
            tolerance = torch.finfo(dtype).eps ** 0.5
            expected = sweeps.Sweep(rows, y, scale)(z)
            torch.testing.assert_close(found, expected, rtol=tolerance, atol=tolerance, msg=way)


def test_only_dense_rows_are_recognised():
    class Reversed(operators.BilinearEquations):
        def forward(self, h, x):
            return super().forward(h, x).flip(-1)

    a, b = torch.randn(2, 12, 3)
    others = [
        Reversed(a, b),
        operators.BilinearEquations(a, b.T.contiguous().T),
        operators.BilinearEquations(zoo.UserMap(a, (3,)), b),
        operators.Wrapper(operators.BilinearEquations(a, b), output_map=linalg.Diagonal(a[:, 0])),
        *(zoo.instance(kind, torch.float32).op for kind in ("sensing", "mixed", "masked", "user")),
    ]
    assert not [op for op in others if dense_rows(op, torch.zeros(op.y_shape))]


@pytest.fixture
def counted(monkeypatch):
    """The sweeps of `solve`, in PyTorch, on problems of any size."""
    calls, call = [], sweeps.Sweep.__call__
    monkeypatch.setattr(kaczmarz, "kernel", lambda: None)
    monkeypatch.setattr(kaczmarz, "_LEAST_ENTRIES", 0)
    monkeypatch.setattr(thresholds, "UNEVEN_DATA", np.inf)  # Tiny problems often look uneven.
    monkeypatch.setattr(sweeps.Sweep, "__call__", lambda *z: calls.append(1) or call(*z))
    return calls


@zoo.pairwise(
    zoo.single,
    kind=["equations", "real_x", "calibration", "demixing", "phase"],
    shared=[True, False],
)
def test_solve_sweeps_every_dense_model(dtype, kind, shared, counted):
    exact = zoo.instance(kind, dtype, (2, 2), shared=shared)
    solution = tb.solve(exact.op, exact.y)
    assert counted
    assert solution.converged.all()
    assert (zoo.error(exact, solution) < 1e-4).all()
    assert solution.x.is_complex() == exact.x.is_complex() or kind == "demixing"


@pytest.mark.parametrize("noise", [0.02, 0.25])
def test_noisy_data_end_at_the_least_squares_fit(noise, counted):
    op, y, h, x = tb.problems.bilinear_equations(12, 8, 200, batch=3, noise=noise)
    best = tb.solvers.ConjugateGradient()(op, y, (h, x))
    solution = tb.solve(op, y, verify=False)
    assert counted
    torch.testing.assert_close(solution.residual, best.residual, rtol=1e-3, atol=0)


@pytest.mark.parametrize(("size", "column"), [(1e6, 1), (1e-6, 1), (1, 1e3)])
def test_units_do_not_matter(size, column, counted):
    op, y, h, x = tb.problems.bilinear_equations(12, 8, 100)
    scale = size * torch.logspace(0, np.log10(column), 12)
    plain, scaled = tb.solve(op, y), tb.solve(operators.BilinearEquations(op.a * scale, op.b), y)
    assert abs(plain.iterations - scaled.iterations) <= 1
    assert tb.metrics.relative_error(op, (scaled.h * scale, scaled.x), h, x) < 1e-4


def test_a_callback_gets_each_iterates_own_residual_and_changes_no_result(counted):
    op, y, *_ = tb.problems.bilinear_equations(12, 8, 120, batch=2)
    seen = []
    watched, alone = tb.solve(op, y, callback=seen.append), tb.solve(op, y)
    true = torch.stack([tb.metrics.relative_residual(op, each, y) for each in seen], -1)
    assert counted
    torch.testing.assert_close(torch.stack([each.residual for each in seen], -1), true)
    torch.testing.assert_close(watched.history, true)
    assert watched.x.equal(alone.x)


def test_zero_data_and_dead_columns_stay_finite(counted):
    op, _, h, x = tb.problems.bilinear_equations(12, 8, 100, batch=2, shared=True)
    op.a[:, 0], op.b[3], h[0] = 0, 0, 0
    solution = tb.solve(op, op(h, x), verify=False)
    assert solution.converged.all()
    assert not solution.h[0].any()


def test_sweeps_need_few_passes_and_a_batch_gives_what_its_samples_do():
    exact = tb.problems.bilinear_equations(128, 64, 768, batch=40, shared=True)
    batch, alone = tb.solve(exact.op, exact.y), tb.solve(exact.op, exact.y[3])
    assert batch.iterations.median() <= 15
    assert (zoo.error(exact, batch) < 1e-4).all()
    torch.testing.assert_close(alone.x, batch.x[3], atol=1e-3, rtol=0)


@pytest.mark.filterwarnings("ignore:.*torch.jit.script")
def test_a_function_transform_takes_the_path_of_torch():
    op, y, *_ = tb.problems.bilinear_equations(128, 64, 768)

    def lifted(y):
        solution = tb.solve(op, y, verify=False)
        return solution.h.outer(solution.x)

    matrix, tangent = torch.func.jvp(lifted, (y,), (y,))
    assert (tangent - matrix).norm() < 1e-2 * matrix.norm()


def raising(error):
    def fail(*_):
        raise error

    return fail


@pytest.mark.parametrize("error", [ImportError, OSError, AttributeError])
def test_there_is_no_kernel_if_numba_does_not_load(error, monkeypatch):
    monkeypatch.setattr(sweeps, "importlib", SimpleNamespace(import_module=raising(error)))
    assert sweeps.kernel.__wrapped__() is None


def test_there_is_no_kernel_if_numba_is_switched_off(monkeypatch):
    assert sweeps.kernel.__wrapped__()
    monkeypatch.setattr("numba.config.DISABLE_JIT", 1)
    assert sweeps.kernel.__wrapped__() is None


@pytest.mark.parametrize("error", [OSError("No space left"), EOFError, RuntimeError("LLVM")])
def test_torch_takes_over_if_numba_cannot_compile_or_cache(error, monkeypatch):
    monkeypatch.setattr(sweeps.kernel(), "sweep", raising(error))
    monkeypatch.setattr(sweeps.CompiledSweep, "has_failed", False)
    exact = tb.problems.bilinear_equations(128, 64, 768)
    assert zoo.error(exact, tb.solve(exact.op, exact.y)) < 1e-4
    assert sweeps.CompiledSweep.has_failed


@pytest.mark.skipif("fork" not in multiprocessing.get_all_start_methods(), reason="no fork")
@pytest.mark.filterwarnings("ignore:.*fork")
def test_the_kernel_survives_a_forked_loader(threads):
    exact = tb.problems.bilinear_equations(128, 64, 768, batch=4)
    expected = tb.solve(exact.op, exact.y, verify=False).x
    loader = torch.utils.data.DataLoader(
        [0],
        collate_fn=lambda _: tb.solve(exact.op, exact.y, verify=False).x,
        num_workers=1,
        multiprocessing_context="fork",
        timeout=60,
    )
    torch.testing.assert_close(next(iter(loader)), expected, atol=1e-4, rtol=0)
