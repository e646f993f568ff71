"""`Solution.trusted`, and what `tb.solve` spends on noisy data to earn it."""

import pytest
import torch
from torch import randn

import torchbilinear as tb
from tests import zoo
from tests.thresholds.tools import recorded_runs
from torchbilinear import problems
from torchbilinear.solvers import ConjugateGradient, Finding
from torchbilinear.solvers.diagnosis.fit import fit_of
from torchbilinear.solvers.diagnosis.noise import are_counts
from torchbilinear.solvers.inputs import read_inputs

AMPLE = {
    "equations": lambda **o: problems.bilinear_equations(24, 12, 150, **o),
    "sensing": lambda **o: problems.matrix_sensing(8, 8, 70, **o),
    "calibration": lambda **o: problems.gain_calibration(32, 16, 12, **o),
    "demixing": lambda **o: problems.blind_demixing(6, 10, 2, 140, **o),
    "convolution": lambda **o: problems.blind_convolution(12, 150, 12, **o),
    "phase": lambda **o: problems.phase_retrieval(24, 240, **o),
    "swept": lambda **o: problems.bilinear_equations(100, 50, 600, **o),
}
SCARCE = {
    "equations": lambda **o: problems.bilinear_equations(6, 5, 14, **o),
    "sensing": lambda **o: problems.matrix_sensing(5, 5, 13, **o),
    "real phase": lambda **o: problems.phase_retrieval(8, 12, dtype=torch.float32, **o),
    "complex phase": lambda **o: problems.phase_retrieval(5, 13, **o),
}


def best_fit(problem):
    return ConjugateGradient(loss="squares")(problem.op, problem.y, problem[2:])


@zoo.rotating(model=AMPLE, noise=[0.01, 0.1])
def test_plain_noise_costs_no_retry_and_hardly_any_error(model, noise, monkeypatch):
    problem, runs = AMPLE[model](noise=noise, batch=5), recorded_runs(monkeypatch)
    solution = tb.solve(problem.op, problem.y)
    assert solution.trusted.all()
    assert not any(run.solver.penalty or run.solver.loss == "robust" for run in runs)
    assert (zoo.error(problem, solution) / zoo.error(problem, best_fit(problem))).median() < 1.05


@pytest.mark.parametrize("model", ["equations", "phase"])
def test_a_given_tolerance_or_a_gradient_goes_on_to_the_minimum(model):
    problem = AMPLE[model](noise=0.05, batch=40, dtype=torch.complex128)
    (op, y), best = problem[:2], best_fit(problem)
    default, told, recorded = (
        tb.metrics.relative_error(op, each, best.h, best.x).max()
        for each in (tb.solve(op, y), tb.solve(op, y, tol=1e-9), tb.solve(op, y.requires_grad_()))
    )
    assert max(told, recorded) < 1e-5 < default < 0.02


@pytest.mark.filterwarnings("ignore")
@zoo.rotating(model=SCARCE, told=[0.02, 0])
def test_false_minima_are_not_trusted_where_measurements_are_scarce(model, told):
    problem = SCARCE[model](noise=0.02, batch=30)
    solution, best = tb.solve(problem.op, problem.y, noise=told), best_fit(problem)
    false = (solution.residual > 1.1 * best.residual) & (zoo.error(problem, solution) > 0.5)
    assert not (solution.trusted & false).any()
    assert solution.trusted.sum() >= 10


def test_only_a_checked_answer_is_trusted():
    op, y, _, _ = AMPLE["equations"]()
    unchecked = (
        ConjugateGradient()(op, y),
        tb.solve(op, y, verify=False),
        tb.solve(op, y, tol=0, max_iter=99),
    )
    assert all(each.residual < 1e-5 and not each.trusted for each in unchecked)
    assert not tb.solve(op, y, max_iter=2).trusted
    assert tb.solve(op, y, init=unchecked[0]).trusted


@pytest.mark.parametrize("finding", Finding)
def test_outliers_are_the_only_finding_that_leaves_the_trust(finding):
    solution = tb.solve(*AMPLE["equations"]()[:2])
    solution.findings.fill_(finding)
    assert solution.trusted == (finding == Finding.OUTLIERS)


@pytest.mark.filterwarnings("ignore:OUTLIERS")
@zoo.rotating(model=["equations", "calibration", "convolution", "phase"], count=[1, 3])
def test_clipped_readings_cost_no_good_ones(model, count):
    problem = AMPLE[model](batch=6)
    sizes = problem.y.abs()
    limit = sizes.flatten(1).topk(count + 1).values[:, -1].view(-1, *[1] * (sizes.ndim - 1))
    solution = tb.solve(problem.op, problem.y.sgn() * sizes.minimum(limit))
    assert not solution.outliers[sizes <= limit].any()
    assert zoo.error(problem, solution).max() < 1e-3


ROWS = {
    "repeated": lambda *shape, dtype: randn(shape[0] // 4, shape[1], dtype=dtype).repeat(4, 1),
    "two strengths": lambda *s, dtype: (
        randn(s, dtype=dtype) * 30 ** (torch.arange(s[0])[:, None] % 2)
    ),
    "graded": lambda *s, dtype: randn(s, dtype=dtype) * torch.logspace(0, 1.5, s[0])[:, None],
}


@zoo.rotating(zoo.single, rows=ROWS, intensities=[False, True], relative=[True, False])
def test_unusual_rows_give_no_false_outliers(dtype, rows, intensities, relative):
    a, b = (ROWS[rows](240, n, dtype=dtype) for n in (8, 6))
    op = tb.operators.PhaseRetrieval(a) if intensities else tb.operators.BilinearEquations(a, b)
    y = op(*(randn(6, *shape, dtype=dtype) for shape in op.unknown_shapes.values()))
    size = y.abs() if relative else 0.1 * y.abs().mean(-1, keepdim=True)
    assert not tb.solve(op, y + 0.01 * size * torch.randn_like(y)).findings.any()


@pytest.mark.parametrize("photons", [1, 30])
def test_nor_do_the_counts_of_a_pattern_with_a_bright_centre(photons):
    op = tb.operators.MaskedFourier((torch.rand(8, 10, 10) < 0.5).float())
    y = torch.poisson(photons * op(2 + torch.rand(4, 10, 10)))
    assert not tb.solve(op, y).outliers.any()


@pytest.mark.filterwarnings("ignore")
@zoo.rotating(fault=["raised", "clipped"], noise=[0.0, 0.01])
def test_outliers_do_not_make_a_real_signal_complex(fault, noise):
    problem = problems.phase_retrieval(
        16, 64, dtype=torch.float32, noise=0.01, batch=6, shared=True
    )
    op, y = tb.operators.PhaseRetrieval(problem.op.transform.matrix), problem.y.clone()
    if fault == "raised":
        y[:, [5, 17, 40]] += 5 * y.std()
    else:
        y = y.minimum(y.quantile(0.97, 1, keepdim=True))
    solution = tb.solve(op, y, noise=noise)
    assert not solution.x.is_complex()
    assert solution.trusted.sum() >= 2
    # A fit to so few measurements can absorb a clipped value, and leave what looks like noise.
    assert fault == "clipped" or zoo.error(problem, solution)[solution.trusted].max() < 0.1


@pytest.mark.parametrize("noise", [0.01, 0.03])
def test_many_photons_in_single_precision_are_known_for_counts(noise):
    op, y, _, x = problems.phase_retrieval(200, 4000, noise=noise, noise_model="poisson")
    inputs = read_inputs(op, y, None, None, strict=True)
    assert are_counts(fit_of(inputs, ConjugateGradient(loss="poisson")(op, y, x)))


@pytest.mark.parametrize("seed", range(3))
def test_no_sample_of_a_large_sound_batch_gets_a_second_attempt(seed):
    op, y, _, _ = tb.problems.bilinear_equations(
        128, 64, 768, batch=256, shared=True, noise=0.01, seed=seed
    )
    solution = tb.solve(op, y)
    assert solution.trusted.all()
    assert solution.iterations.max() < 40
