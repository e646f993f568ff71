"""One solve over several processes gives what one process gives, or ends in all of them."""

import os
import time

import pytest
import torch
from torch.testing import assert_close

import torchbilinear as tb
from tests.applications.test_ptychography import simulated
from tests.distributed.ranks import in_ranks, results
from torchbilinear import linalg, operators, solvers
from torchbilinear.operators import Share

SHARES = {2: [0, 0.3, 1], 3: [0, 0.15, 0.7, 1]}
DOUBLE = torch.complex128


def _name(value):
    return getattr(value, "__name__", value if isinstance(value, int) else type(value).__name__)


def cut(size, rank, count):
    return slice(*(round(size * each) for each in SHARES[count][rank : rank + 2]))


def equations():
    op, _, h, x = tb.problems.bilinear_equations(8, 5, 120, batch=2, shared=True, dtype=DOUBLE)
    return op, h, x, lambda rows: operators.BilinearEquations(op.a[rows], op.b[rows])


def calibration():
    op, _, h, x = tb.problems.gain_calibration(10, 6, 12, dtype=torch.float64)
    return op, h, x, lambda rows: operators.GainCalibration(op.right.matrix[rows])


def phase():
    op, _, h, x = tb.problems.phase_retrieval(6, 80, dtype=DOUBLE)
    return op, h, x, lambda rows: operators.PhaseRetrieval(op.transform.matrix[rows])


def mri():
    """Each process has some coils, whose maps come from coefficients that all share."""
    mask, maps, image = (
        torch.rand(6, 5) < 0.8,
        *(torch.randn(*s, 6, 5, 4, dtype=DOUBLE) for s in ([7], [])),
    )

    def part(coils):
        return operators.Subspace(
            operators.ParallelMRI(mask.double(), len(maps[coils])), maps[coils], image
        )

    return part(slice(None)), *torch.randn(2, 4, dtype=DOUBLE), part


def smooth_mri():
    """The same with a whole image, and maps from a few cosines each."""
    mask, angles = (torch.rand(6, 6) < 0.9).double(), torch.linspace(0, torch.pi, 6).double()
    cosines = (angles[:, None] * torch.arange(2)).cos()

    def part(own):
        count = len(range(7)[own])
        select = linalg.FunctionMap(lambda h: h[..., own, :, :], (7, 2, 2), (count, 2, 2))
        smooth = linalg.Separable([cosines, cosines], leading=count)
        return operators.Wrapper(operators.ParallelMRI(mask, count), left=smooth @ select)

    h, x = 1 + 0.3 * torch.randn(7, 2, 2, dtype=DOUBLE), 2 + torch.randn(6, 6, dtype=DOUBLE)
    return part(slice(None)), h, x, part


def ptychography():
    op, _, h, x = tb.problems.ptychography(6, 8, step=1.6, dtype=DOUBLE)
    return op, h, x, lambda rows: operators.Ptychography(op.positions[rows], 6, (8, 8))


def measured(model, noise):
    op, h, x, part = model()
    y = op(h, x) if "h" in op.unknown_shapes else op(x)
    y = y * (1 + noise * torch.randn(y.shape, dtype=torch.float64))
    axis = y.ndim - len(op.y_shape)

    def share(rank, count, z=y):
        rows = cut(op.y_shape[0], rank, count)
        return Share(part(rows)), z.narrow(axis, rows.start, rows.stop - rows.start)

    return op, y, share


@pytest.mark.parametrize(
    ("model", "count"),
    [(equations, 3), (calibration, 2), (phase, 2), (mri, 2), (smooth_mri, 2)],
    ids=_name,
)
def test_solve_gives_one_processs_answer(model, count):
    op, y, share = measured(model, 0)
    (first, *others), alone = results(count, lambda r: tb.solve(*share(r, count))), tb.solve(op, y)
    assert first.converged.all()
    assert first.unique.all()
    assert (tb.metrics.relative_error(op, first, alone.h, alone.x) < 1e-10).all()
    assert all(each.x.equal(first.x) and each.history.equal(first.history) for each in others)


@pytest.mark.parametrize(
    ("model", "solver"),
    [
        (calibration, solvers.GaussNewton(12, tol=0)),
        (phase, solvers.ConjugateGradient(50, tol=0, loss="poisson")),
        (equations, solvers.AlternatingLeastSquares(20, tol=0, inner_iter=3)),
        (ptychography, solvers.ConjugateGradient(150, tol=0)),
    ],
    ids=_name,
)
def test_weighted_noisy_data_have_the_same_optimum(model, solver):
    op, y, share = measured(model, 0.02)
    weights = 1 + torch.rand(y.shape, dtype=torch.float64)
    found = results(2, lambda r: solver(*share(r, 2), weights=share(r, 2, weights)[1]))[0]
    alone = solver(op, y, weights=weights)
    assert (tb.metrics.relative_error(op, found, alone.h, alone.x) < 1e-5).all()
    assert_close(found.residual, alone.residual, rtol=1e-6, atol=0)


def test_retries_and_verdicts_see_the_whole_problem():
    op, y, share = measured(equations, 0.02)
    twice = torch.cat([op.a, op.a[:, :1]], 1)

    def run(rank):
        noisy, rows = tb.solve(*share(rank, 2)), cut(120, rank, 2)
        open_op = Share(operators.BilinearEquations(twice[rows], op.b[rows]))
        with pytest.warns(UserWarning, match="not unique"):
            return noisy, tb.solve(open_op, op(noisy.h, noisy.x)[:, rows])

    noisy, undetermined = results(2, run)[0]
    assert noisy.at_noise_floor.all()
    whole = tb.solve(op, y, loss="squares")  # Each stops within the statistical error.
    assert_close(noisy.residual, whole.residual, rtol=1e-3, atol=0)
    assert not undetermined.unique.any()


class Selfish(solvers.Solver):
    def update(self, objective, state, k):
        step = 0.01 * state.point.residual.abs().mean(-1, keepdim=True)
        return solvers.State(objective.move(state.point, step * state.point.z))


def test_what_cannot_be_shared_is_refused_in_every_process():
    op, y, share = measured(equations, 0)
    narrow = operators.BilinearEquations(op.a[:, 1:], op.b)
    calls = {
        "rank 1: y must be finite": lambda r, op, y: tb.solve(op, y / (1 - r)),
        "rank 0: y must have shape": lambda r, op, y: tb.solve(op, y[:, 1 - r :]),
        "y's leading dimensions must be the same": lambda r, op, y: tb.solve(op, y[r:]),
        "the unknowns' shapes must be the same": lambda r, *_: Share(narrow if r else op),
        "max_iter must be the same": lambda r, op, y: tb.solve(op, y, max_iter=5 + r),
        "verify must be the same": lambda r, op, y: tb.solve(op, y, verify=bool(r)),
        "tol must be the same": lambda r, op, y: solvers.GaussNewton(tol=0.1 * r)(op, y),
        "needs all the measurements": lambda r, op, y: tb.solve(op, y, loss="robust"),
        "LiftedFISTA needs all": lambda r, op, y: solvers.LiftedFISTA(2)(op, y),
        "found different results": lambda r, op, y: Selfish(2, tol=0)(op, y),
        "gradients do not pass": lambda r, op, y: solvers.GradientDescent(1)(
            op, y.requires_grad_()
        ),
    }

    def run(rank):
        for message, call in calls.items():
            with pytest.raises(ValueError, match=message):
                call(rank, *share(rank, 2, y.clone()))
        return True

    assert results(2, run) == [True, True]


def test_a_death_ends_the_others():
    _, _, share = measured(equations, 0)

    def run(rank):
        tb.solve(
            *share(rank, 3), callback=lambda at: at.iteration == 3 and rank == 1 and os._exit(1)
        )

    start, found = time.monotonic(), in_ranks(3, run)
    assert [type(each) for each in found] == [ConnectionError, type(None), ConnectionError]
    assert time.monotonic() - start < 50  # The group's own patience is 60 seconds.


def test_a_share_needs_a_group():
    with pytest.raises(ValueError, match="init_process_group"):
        Share(operators.PhaseRetrieval(linalg.Fourier(4)))


@pytest.mark.parametrize("count", [2, 3])
def test_a_scan_gives_one_processs_reconstruction(count):
    y, positions, _ = simulated()

    def run(rows, group=None):
        patterns = y[rows].astype(float)
        return tb.applications.reconstruct_ptychography(
            patterns, positions[rows], passes=4, group=group
        )

    found = results(count, lambda r: run(cut(len(y), r, count), torch.distributed.group.WORLD))
    alone = run(slice(None))
    for each in found:
        assert_close(each.object, alone.object, atol=1e-9, rtol=0)
        assert_close(each.positions, alone.positions, atol=1e-9, rtol=0)
        assert each.held_out_misfit == pytest.approx(alone.held_out_misfit)


def test_a_solve_goes_on_from_its_state_with_another_number_of_processes(tmp_path, monkeypatch):
    op, y, share = measured(equations, 0)
    monkeypatch.setattr("torchbilinear._state_files.SECONDS", 0)
    state = tmp_path / "state"

    def run(rank):
        tb.solve(
            *share(rank, 2), state=state, callback=lambda at: at.iteration == 8 and os._exit(1)
        )

    assert in_ranks(2, run) == [None, None]
    resumed, fresh = tb.solve(op, y, state=state), tb.solve(op, y)
    assert (resumed.history[:, 0] < 0.05 * fresh.history[:, 0]).all()
    assert (tb.metrics.relative_error(op, resumed, fresh.h, fresh.x) < 1e-9).all()
    assert not tb.solve(op, y, state=state).iterations.any()
    with pytest.raises(ValueError, match="state of another problem, as its size of y differs"):
        tb.solve(op, 2 * y, state=state)
    with pytest.raises(ValueError, match="its operator or order of y differs"):
        tb.solve(op, y.flip(-1), state=state)
    state.write_text("notes")
    with pytest.raises(ValueError, match="is not the state of a solve"):
        tb.solve(op, y, state=state)
    assert state.read_text() == "notes"
