import pytest
import torch
from torch.testing import assert_close

import torchbilinear as tb
from tests import zoo

BUILDERS = {
    "equations": lambda **options: tb.problems.bilinear_equations(4, 3, 40, **options),
    "sensing": lambda **options: tb.problems.matrix_sensing(4, 3, 40, **options),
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
    assert_close(first.y, first.op(first.h, first.x))


@every_builder
@pytest.mark.parametrize("shared", [False, True])
def test_noise_has_the_stated_level_in_every_sample(build, shared):
    op, y, h, x = build(noise=0.03, batch=(2, 3), shared=shared, dtype=torch.complex128)
    assert op.batch_shape == (() if shared else (2, 3))
    level = (y - op(h, x)).flatten(2).norm(dim=-1) / op(h, x).flatten(2).norm(dim=-1)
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
