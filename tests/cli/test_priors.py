"""`torchbilinear solve` with priors."""

import pytest
import torch

import torchbilinear as tb
from tests.priors import made
from torchbilinear.cli import main
from torchbilinear.cli.priors import parsed

COMMAND = ["solve", "calibration", "in.npz", "-o", "out.mat"]


@pytest.fixture
def problem(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    op, y, h, x = made.sparse_calibration(batch=1, shared=True)
    tb.io.save("in.npz", {"sensing": op.right.matrix, "y": y[0]})
    tb.io.save("mask.npy", x[0] != 0)
    return op, h[0], x[0]


def test_a_sparse_signal_through_positive_gains(problem, capsys):
    assert main([*COMMAND, "--prior-x", "sparse", "--prior-h", "nonnegative"]) == 0
    h, x, count, trusted = (
        tb.io.load(f"out.mat:{n}").flatten() for n in ("h", "x", "x_count", "trusted")
    )
    assert tb.metrics.relative_error(problem[0], (h, x), *problem[1:]) < 1e-4
    assert (h.min() > 0, count, trusted) == (True, 8, True)
    assert "Chosen: x.count = 8" in capsys.readouterr().out


def test_the_settings_reach_the_priors(problem):
    words = ["sparse:3", "l1:0.5", "tv:8x16:2", "smooth", "support:mask.npy", "unit-norm"]
    sparse, l1, variation, smooth, support, _ = parsed(words, "--prior-x")
    assert (sparse.count, l1.weight, variation.weight, smooth.weight) == (3, 0.5, 2, None)
    assert variation.shape == (8, 16)
    assert torch.equal(support.mask, problem[2] != 0)


@pytest.mark.usefixtures("problem")
@pytest.mark.parametrize(
    ("word", "cause"),
    [
        ("spares", "one of sparse"),
        ("sparse:2.5", "2.5"),
        ("simplex:1", "too many"),
        ("l1:-1", "weight"),
        ("tv:5x5", "shape"),
        ("support", "file"),
        ("support:none.npy", "none.npy"),
    ],
)
def test_a_bad_prior_is_one_line(word, cause, capsys):
    assert main([*COMMAND, "--prior-x", word]) == 2
    (line,) = capsys.readouterr().err.splitlines()
    assert cause in line
