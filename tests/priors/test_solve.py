"""`tb.solve` under priors, with no weight and no count given."""

import pytest
import torch
from torch import nn
from torch.testing import assert_close

import torchbilinear as tb
from tests import zoo
from tests.priors import made
from torchbilinear import linalg, priors, problems
from torchbilinear.priors import L1, NonNegative, Smooth, Sparse, Support, TotalVariation
from torchbilinear.solvers import Finding

SPARSE = {
    "equations": made.sparse_equations,
    "complex equations": lambda **o: made.sparse_equations(dtype=torch.complex64, **o),
    "phase": made.sparse_phase,
    "real phase": lambda **o: made.sparse_phase(dtype=torch.float32, **o),
    "calibration": made.sparse_calibration,
    "sensing": made.sparse_sensing,
}


def solved(problem, **options):
    solution = tb.solve(problem.op, problem.y, **options)
    return solution, zoo.error(problem, solution)


@zoo.rotating(model=SPARSE, prior=[Sparse, L1])
def test_exact_data_give_the_support_and_no_shrinkage(model, prior):
    solution, errors = solved(problem := SPARSE[model](), prior_x=prior())
    assert solution.trusted.all()
    assert errors.max() < 1e-4
    assert (solution.x != 0).equal(problem.x != 0)
    assert solution.chosen["x.count"].equal((problem.x != 0).sum(1))
    assert "Chosen: x.count" in solution.message


@pytest.mark.parametrize("model", SPARSE)
def test_noisy_data_give_about_the_fit_on_the_true_support(model):
    solution, errors = solved(problem := SPARSE[model](noise=0.01, shared=True), prior_x=Sparse())
    oracle = tb.solvers.ConjugateGradient(prior_x=Support(problem.x != 0))
    assert solution.trusted.all()
    assert (
        errors.mean() < 1.6 * zoo.error(problem, oracle(problem.op, problem.y, problem[2:])).mean()
    )


def test_two_sparse_factors_and_a_sign():
    h, x = made.spikes(3, 64, 3), made.spikes(3, 64, 3).abs()
    problem = problems.bilinear_equations(64, 64, 60, h=h, x=x, batch=3)
    solution, errors = solved(problem, prior_h=Sparse(), prior_x=[Sparse(), NonNegative()])
    assert errors.max() < 1e-4
    assert solution.x.min() == 0
    assert solution.chosen.keys() == {"h.count", "x.count"}


@pytest.mark.parametrize(
    "geometry",
    [((10,), (400,), "circular"), ((9,), (400,), "full"), ((3, 4), (24, 24), "same")],
    ids=str,
)
def test_a_short_kernel_and_spikes(geometry):
    solution, errors = solved(made.spike_train(*geometry), prior_x=L1())
    assert solution.trusted.all()
    assert errors.max() < 0.02


@pytest.mark.parametrize("padded", [False, True])
def test_one_diffraction_pattern(padded):
    problem, support = made.diffraction(padded=padded)
    solution, errors = solved(problem, prior_x=Support(support) + NonNegative())
    assert solution.trusted.all()
    assert errors.max() < 1e-3


def test_symbols_come_back_as_symbols():
    solution, errors = solved(made.messages(), prior_x=priors.Alphabet(made.QPSK))
    assert solution.trusted.all()
    assert (solution.x[..., None] == made.QPSK).any(-1).all()
    assert errors.max() < 0.06


PENALTIES = {
    "variation": TotalVariation,
    "haar": lambda weight=None: L1(weight, linalg.Wavelet(96, "haar")),
    "differences": lambda weight=None: L1(weight, linalg.FiniteDifferences(96)),
}


@pytest.mark.parametrize("name", PENALTIES)
def test_the_chosen_weight_is_as_good_as_the_best_of_a_grid(name):
    solution, errors = solved(problem := made.flat_signal(noise=0.03), prior_x=PENALTIES[name]())
    grid = (tb.solvers.ADMM(150, prior_x=PENALTIES[name](w))(*problem[:2]) for w in (0.5, 2, 8, 32))
    best = torch.stack([zoo.error(problem, each) for each in grid]).amin(0)
    assert errors.mean() < 1.1 * best.mean()
    assert solution.trusted.all()


@pytest.mark.parametrize("prior", [TotalVariation, Sparse])
def test_units_change_only_the_scale(prior):
    op, y, _, _ = (made.flat_signal if prior is TotalVariation else made.sparse_calibration)(
        noise=0.02
    )
    first, *others = (tb.solve(op, units * y, prior_x=prior()) for units in (1, 1e6, 1e-6))
    for other, units in zip(others, (1e6, 1e-6), strict=True):
        assert tb.metrics.relative_error(op, other, first.h, units * first.x).max() < 2e-3
        for name, value in first.chosen.items():
            assert_close(
                other.chosen[name],
                value * units if name == "x.weight" else value,
                rtol=0.05,
                atol=0,
            )


@pytest.mark.filterwarnings("ignore:NOT_UNIQUE")
@pytest.mark.parametrize(
    ("build", "prior"),
    [
        (lambda: made.sparse_equations(rows=18, batch=12), Sparse()),
        (lambda: made.sparse_calibration(rows=32, batch=12, noise=0.01), Sparse()),
        (lambda: made.messages(rows=30, batch=8), priors.Alphabet(made.QPSK)),
        (lambda: made.sparse_equations(rows=24), 0.1 * made.Huber()),
        (lambda: made.sparse_equations(), NonNegative()),
        (lambda: made.sparse_equations(), Support(torch.ones(128))),
        (lambda: made.sparse_calibration(), Smooth()),
    ],
)
def test_wrong_answers_from_too_few_measurements_are_not_trusted(build, prior):
    solution, errors = solved(build(), prior_x=prior, max_iter=500)
    assert (errors > 0.2).sum() >= len(errors) / 2
    assert not solution.trusted[errors > 0.2].any()


def test_a_direction_that_the_prior_leaves_free_is_found():
    op, _, h, x = made.sparse_equations(batch=1, shared=True)
    first, second = x[0].nonzero()[:2, 0]
    op.b[:, first] = op.b[:, second]
    with pytest.warns(UserWarning, match="NOT_UNIQUE"):
        assert not tb.solve(op, op(h, x), prior_x=Support(x != 0)).trusted


@pytest.mark.parametrize("rows", [60, 400])
def test_a_network_is_unchecked_unless_the_data_suffice(rows, recwarn):
    problem = made.sparse_equations(rows, batch=2)
    mask = problem.x != 0
    solution, errors = solved(problem, prior_x=lambda z: z * mask, max_iter=2000)
    assert errors.max() < 1e-3
    assert (solution.findings == Finding.UNCHECKED * (rows == 60)).all()
    assert len(recwarn) == (rows == 60)


@zoo.rotating(prior=[Sparse, L1, TotalVariation, Smooth], noise=[0.01, 0.1])
def test_an_open_prior_that_does_not_suit_costs_little_or_warns(prior, noise, recwarn):
    problem = problems.bilinear_equations(8, 32, 160, noise=noise, batch=8)
    (solution, errors), (_, plain) = solved(problem, prior_x=prior()), solved(problem)
    assert (errors < 1.2 * plain)[solution.trusted].all()
    assert solution.trusted.sum() >= 6
    assert solution.trusted.all() or recwarn


@pytest.mark.parametrize("prior", [NonNegative(), Sparse(5), L1(300), nn.ReLU()], ids=str)
def test_a_prior_that_contradicts_the_data_is_named(prior):
    with pytest.warns(UserWarning, match="UNSUITED_PRIOR"):
        solution, _ = solved(problems.bilinear_equations(8, 32, 160, noise=0.01), prior_x=prior)
    assert not solution.trusted


def test_outliers_are_set_aside_where_the_data_suffice():
    problem = made.sparse_equations(rows=500, batch=2, noise=0.01)
    problem.y[:, 7] = 1e3
    with pytest.warns(UserWarning, match="OUTLIERS"):
        solution, errors = solved(problem, prior_x=Sparse())
    assert solution.trusted.all()
    assert errors.max() < 0.004


def test_a_users_prior_on_a_users_operator():
    op, _, h, x = made.sparse_equations(rows=90, batch=2, shared=True, noise=0.01)
    problem = made.measured(zoo.UserOperator(op.a, op.b), h, x, noise=0.01)
    solution, errors = solved(problem, prior_x=priors.Weighted(made.Huber(1e-3)))
    assert solution.trusted.all()
    assert errors.max() < 0.05


def test_a_users_prior_can_register_its_own_attempts():
    class Known(Sparse): ...

    problem, given = made.sparse_equations(rows=30, batch=1), []

    @tb.solvers.register_retries(Known)
    def from_the_truth(op, terms):
        given.append(terms)
        yield tb.solvers.Retry(lambda op, y: (problem.h, problem.x))

    solution, errors = solved(problem, prior_x=Known())
    assert errors < 1e-5
    assert solution.iterations < 50
    assert [type(each) for each in given[0]["x"]] == [Known]


@pytest.mark.filterwarnings("ignore:NOT_UNIQUE")
@pytest.mark.parametrize("prior", [Sparse(), TotalVariation()], ids=str)
def test_batches_zero_data_and_the_other_arguments(prior):
    op, y, _, _ = made.sparse_calibration(shared=True, noise=0.01)
    y, seen = torch.cat([y[:3], 0 * y[3:]]).view(2, 2, 5, 16), []
    options = {"prior_x": prior, "weights": torch.rand(5, 16) + 0.5, "callback": seen.append}
    solution = tb.solve(op, y, max_iter=150, **options)
    assert all(each.shape == (2, 2) for each in solution.chosen.values())
    assert solution.iterations.max() <= 150
    assert solution.history.shape == (2, 2, solution.iterations.max() + 1)
    assert not solution.x[1, 1].any()
    assert {each.x.shape for each in seen} == {(2, 2, 128)}
    assert not tb.solve(op, y, prior_x=prior, verify=False, max_iter=20).trusted.any()
    assert tb.solve(op, y, prior_x=prior, tol=0, max_iter=3).iterations.max() == 3


@pytest.mark.parametrize("size", [0.3, 3])
@pytest.mark.parametrize(
    "bound", [priors.Projection(lambda z: z.clamp(0, 1)), priors.Simplex()], ids=["box", "simplex"]
)
def test_no_norm_is_held_against_a_constraint_of_the_penalised_factor(bound, size):
    x = torch.tensor([0, 1, 0.3, 0]).repeat_interleave(10)
    h = size * torch.linspace(0.5, 1.5, 4)
    problem = problems.bilinear_equations(4, 40, 120, h=h, x=x, noise=0.02)
    solution, error = solved(problem, prior_x=[TotalVariation(), bound])
    assert solution.trusted
    assert error < 0.02
