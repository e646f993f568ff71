import pytest
import torch
from torch.testing import assert_close

import torchbilinear as tb
from tests import zoo

BUILDERS = {
    "equations": lambda **options: tb.problems.bilinear_equations(4, 3, 40, **options),
    "sensing": lambda **options: tb.problems.matrix_sensing(4, 3, 40, **options),
    "calibration": lambda **options: tb.problems.gain_calibration(4, 3, 5, **options),
    "demixing": lambda **options: tb.problems.blind_demixing(3, 2, 2, 30, **options),
    "convolution": lambda **options: tb.problems.blind_convolution((2, 2), (5, 4), 3, **options),
    "phase": lambda **options: tb.problems.phase_retrieval(4, 30, **options),
    "masked": lambda **options: tb.problems.masked_fourier((3, 4), 5, kind="gaussian", **options),
}
every_builder = pytest.mark.parametrize("build", BUILDERS.values(), ids=BUILDERS)


@every_builder
@zoo.every_dtype
def test_the_seed_alone_picks_the_instance(build, dtype):
    state = torch.get_rng_state()
    first, again, other = (build(seed=seed, dtype=dtype, batch=2) for seed in (1, 1, 2))
    assert torch.get_rng_state().equal(state)
    assert first.y.equal(again.y)
    assert not first.y.equal(other.y)
    assert first.x.dtype == dtype
    assert_close(first.y, zoo.measure(first.op, first.h, first.x))


@every_builder
@pytest.mark.parametrize("shared", [False, True])
def test_noise_has_the_stated_level_in_every_sample(build, shared):
    op, y, h, x = build(noise=0.03, batch=(2, 3), shared=shared, dtype=torch.complex128)
    assert op.batch_shape == (() if shared else (2, 3))
    level = (y - zoo.measure(op, h, x)).flatten(2).norm(dim=-1) / zoo.measure(op, h, x).flatten(
        2
    ).norm(dim=-1)
    assert_close(level, torch.full_like(level, 0.03))


def test_the_rows_have_the_stated_correlation():
    op = tb.problems.bilinear_equations(3, 3, 50_000, correlation=0.75).op
    both = torch.cat([op.a, op.b], 1)
    expected = torch.kron(torch.tensor([[1, 0.75], [0.75, 1]]), torch.eye(3))
    assert_close(both.T @ both / len(both), expected, atol=0.03, rtol=0)


@every_builder
@pytest.mark.parametrize(
    "option", [{"noise": -1}, {"batch": 0}, {"seed": 0.5}, {"dtype": torch.float16}], ids=str
)
def test_bad_settings_are_named(build, option):
    with pytest.raises((ValueError, TypeError), match=next(iter(option))):
        build(**option)


def test_poisson_noise_is_counts_of_the_stated_level():
    op, y, _, x = tb.problems.masked_fourier((32, 32), 8, noise=0.2, noise_model="poisson")
    assert (y - op(x)).norm() / op(x).norm() == pytest.approx(0.2, rel=0.05)
    counts = y / y[y > 0].min()
    assert_close(counts, counts.round(), atol=1e-3, rtol=0)
    with pytest.raises(ValueError, match="real and at least 0"):
        tb.problems.gain_calibration(4, 3, 5, noise=0.1, noise_model="poisson")


def test_gains_masks_and_given_truths():
    h = tb.problems.gain_calibration(4, 30, 5, deviation=0.9, batch=3).h
    assert_close(((h - 1).abs().amax(-1), h.mean(-1)), (torch.full((3,), 0.9), torch.ones(3)))
    masks = tb.problems.masked_fourier(4000, 2, kind="rademacher").op.masks
    assert masks.unique().tolist() == pytest.approx([-(2**0.5), 0, 2**0.5])
    assert (masks == 0).float().mean() == pytest.approx(0.5, abs=0.02)
    assert tb.problems.deautoconvolution(2, x=[1, 3]).y.tolist() == pytest.approx([1, 6, 9])
