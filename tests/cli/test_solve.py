"""`torchbilinear solve`: one problem, however it was saved, gives one answer."""

import warnings

import h5py
import numpy as np
import pytest
import scipy.io
import scipy.sparse
import torch
from PIL import Image

import torchbilinear as tb
from tests import zoo
from torchbilinear.cli import main

DOUBLE = {"dtype": torch.complex128}


@pytest.fixture(autouse=True)
def _in_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def instance(model, **options):
    """A problem, and its arrays by the names that the command wants."""
    problems, options = tb.problems, DOUBLE | options
    if model == "bilinear":
        problem = problems.bilinear_equations(5, 4, 48, **options)
        arrays = {"a": problem.op.a, "b": problem.op.b}
    elif model == "calibration":
        problem = problems.gain_calibration(6, 5, 7, **options)
        arrays = {"sensing": problem.op.right.matrix}
    elif model == "demixing":
        problem = problems.blind_demixing(3, 4, 2, 64, **options)
        arrays = {"codes": problem.op.right.matrix, "channel_length": torch.tensor(3)}
    elif model == "phase-retrieval":
        problem = problems.phase_retrieval(6, 60, **options)
        arrays = {"matrix": problem.op.transform.matrix}
    else:
        problem = problems.masked_fourier((6, 5), 7, fft_shape=(8, 6), **options)
        arrays = {"masks": problem.op.masks}
    return problem, {name: z.numpy() for name, z in ({"y": problem.y} | arrays).items()}


def assert_solves(problem, *arguments):
    assert main(["solve", *arguments, "-o", "out.npz", "-q"]) == 0
    with np.load("out.npz") as out:
        assert out["x"].shape == problem.x.shape
        error = tb.metrics.relative_error(problem.op, (out["h"], out["x"]), problem.h, problem.x)
        assert (error < 1e-4).all()
        assert out["status"].shape == out["residual"].shape == error.shape


def paired(z):
    return np.stack([z.real, z.imag], -1) if np.iscomplexobj(z) else z


def as_matlab_73(arrays):
    with h5py.File("in.mat", "w", userblock_size=512) as file:
        for name, z in arrays.items():
            z = np.atleast_2d(z).T
            file[name] = (
                np.rec.fromarrays([z.real, z.imag], names="real,imag")
                if np.iscomplexobj(z)
                else z.astype(float)
            )
            file[name].attrs["MATLAB_class"] = np.bytes_("double")
    return ["in.mat"]


def one_file(extension, write):
    return lambda arrays: [write(f"in.{extension}", arrays) or f"in.{extension}"]


def own_files(extension, write=tb.io.save):
    def save(arrays):
        sizes = [f"--channel-length={z}" for z in arrays.values() if z.ndim == 0]
        files = {name: z for name, z in arrays.items() if z.ndim}
        for name, z in files.items():
            write(f"{name}.{extension}", z)
        return [*sizes, *(f"--{name}={name}.{extension}" for name in files)]

    return save


def as_spreadsheet(path, z):
    rows = [";".join(f"{v.real}{v.imag:+}i" for v in row) for row in z.reshape(-1, z.shape[-1])]
    with open(path, "w", encoding="utf-8-sig") as file:  # noqa: PTH123
        file.write("Messung 1\r\n" + "\r\n".join(rows).replace(".", ","))


SAVERS = {
    **{extension: one_file(extension, tb.io.save) for extension in ("npz", "pt", "mat", "h5")},
    **{extension: own_files(extension) for extension in ("npy", "cfl", "tif")},
    "rows": one_file("mat", lambda path, z: scipy.io.savemat(path, z, oned_as="row")),
    "struct": one_file("mat", lambda path, z: scipy.io.savemat(path, {"problem": z})),
    "v7.3": as_matlab_73,
    "capitals": one_file("npz", lambda path, z: np.savez(path, **{n.upper(): z[n] for n in z})),
    "pairs": one_file("npz", lambda path, z: np.savez(path, **{n: paired(z[n]) for n in z})),
    "big-endian": own_files(
        "npy", lambda path, z: np.save(path, z.astype(z.dtype.newbyteorder(">")))
    ),
}
MODELS = ["bilinear", "calibration", "demixing", "phase-retrieval", "masked-fourier"]


@zoo.rotating(pytest.mark.parametrize("save", SAVERS.values(), ids=SAVERS), model=MODELS)
def test_every_model_from_every_format(model, save):
    problem, arrays = instance(model)
    assert_solves(problem, model, *save(arrays))


@pytest.mark.parametrize("model", MODELS[:-1])
def test_text_stacks_the_matrices(model):
    problem, arrays = instance(model)
    assert_solves(problem, model, *own_files("csv", as_spreadsheet)(arrays))


def test_whole_numbers_in_pictures_and_sparse_matrices():
    a, b, h, x = (torch.randint(4, shape) for shape in ((64, 4), (64, 3), (4,), (3,)))
    op = tb.operators.BilinearEquations(a, b)
    problem = tb.problems.Instance(op, op(h + 1, x + 1), h + 1.0, x + 1.0)
    tb.io.save("a.png", a.to(torch.uint8))
    scipy.sparse.save_npz("b.npz", scipy.sparse.csr_array(b.numpy()))
    tb.io.save("y.png", problem.y.round().to(torch.uint16)[None])
    assert_solves(problem, "bilinear", "y.png", "--a", "a.png", "--b", "b.npz")


@pytest.mark.parametrize("model", MODELS)
def test_batches(model):
    problem, arrays = instance(model, batch=3, shared=True)
    for y in (arrays["y"], np.moveaxis(arrays["y"], 0, -1))[: 1 + (model != "masked-fourier")]:
        np.savez("in.npz", **arrays | {"y": y})
        assert_solves(problem, model, "in.npz")


def test_two_columns_may_be_two_samples_or_one_complex_one(capsys):
    two, arrays = instance("bilinear", batch=2, shared=True, dtype=torch.float64)
    np.savez("in.npz", **arrays | {"y": arrays["y"].T})
    assert main(["solve", "bilinear", "in.npz", "-o", "out.npz"]) == 2
    assert "--pairs or --no-pairs" in capsys.readouterr().err
    assert_solves(two, "bilinear", "in.npz", "--no-pairs")
    h, x = (torch.complex(*z) for z in (two.h, two.x))
    np.savez("in.npz", **arrays | {"y": paired(two.op(h, x).numpy())})
    assert_solves(two._replace(h=h, x=x), "bilinear", "in.npz", "--pairs")


def test_masks_along_the_last_axis_need_the_flag(capsys):
    problem = tb.problems.masked_fourier((16, 16), 6)
    np.savez("in.npz", y=problem.y.movedim(0, -1), masks=problem.op.masks.movedim(0, -1))
    assert main(["solve", "masked-fourier", "in.npz", "-o", "out.npz"]) == 2
    assert "--mask-axis" in capsys.readouterr().err
    assert_solves(problem, "masked-fourier", "in.npz", "--mask-axis", "-1")


@pytest.mark.parametrize("extension", ["pt", "mat", "h5", "npy", "cfl", "csv", "tif"])
def test_every_format_keeps_both_factors(extension):
    problem, arrays = instance("bilinear")
    np.savez("in.npz", **arrays)
    assert main(["solve", "bilinear", "in.npz", "-o", f"out.{extension}", "-q"]) == 0
    named = extension in ("pt", "mat", "h5")
    paths = (
        (f"out.{extension}:h", f"out.{extension}:x")
        if named
        else (f"out_h.{extension}", f"out.{extension}")
    )
    found = [tb.io.load(path).flatten() for path in paths]
    assert tb.metrics.relative_error(problem.op, found, problem.h, problem.x) < 1e-6


def test_the_summary_the_plot_the_log_and_a_trained_solver(tmp_path, capsys):
    np.savez("in.npz", **instance("bilinear", dtype=torch.float32)[1])
    tb.learned.save_solver(tb.learned.LearnedConjugateGradient(12), "solver.ckpt")
    flags = "-o out.mat --plot --logdir logs --checkpoint solver.ckpt"
    assert main(["solve", "bilinear", "in.npz", *flags.split()]) == 0
    out, err = capsys.readouterr()
    assert "h (5,) and x (4,), real" in out
    assert "after 12 iterations" in out
    assert not err  # The progress bar stays out of a log.
    assert list((tmp_path / "logs").glob("events.*"))
    with Image.open("out_plot.png") as picture:
        assert np.asarray(picture).std() > 10


@pytest.mark.filterwarnings("default:OUTLIERS", "default:NOT_UNIQUE")
@pytest.mark.parametrize("extension", ["npz", "mat", "h5", "pt"])
def test_the_verdicts_are_printed_and_stored(extension, capsys):
    _, arrays = instance("bilinear", batch=2)
    arrays["y"][0, 7], arrays["a"][1, :, 0] = 1e6, 0
    arrays["y"][1] = arrays["a"][1].sum(-1) * arrays["b"][1].sum(-1)
    np.savez("in.npz", **arrays)
    command = ["solve", "bilinear", "in.npz", "-o", out := f"out.{extension}"]
    assert main(command) == 0
    printed = capsys.readouterr()
    assert "Unique: 1 of 2. At the noise floor: 0 of 2. Outliers set aside: 1." in printed.out
    assert "warning: NOT_UNIQUE (1 of 2)" in printed.err
    assert tb.io.load(f"{out}:unique").flatten().tolist() == [True, False]
    assert tb.io.load(f"{out}:trusted").flatten().tolist() == [True, False]
    assert tb.io.load(f"{out}:outliers").nonzero().tolist() == [[0, 7]]
    main([*command, "--no-verify", "--loss", "robust"])
    assert "unique" not in tb.io.variables(out)


def test_noisy_data_are_usable_and_unrelated_data_are_not(capsys):
    _, arrays = instance("bilinear", noise=0.2)
    np.savez("in.npz", **arrays)
    with warnings.catch_warnings(action="always"):
        assert main(["solve", "bilinear", "-o", "out.npz", "in.npz", "-q"]) == 0
    assert "The fit is poor" in capsys.readouterr().err
    assert main(["solve", "bilinear", "in.npz", "-o", "out.npz", "--noise", "0.2"]) == 0
    np.save("y.npy", arrays["y"][::-1])
    assert main(["solve", "bilinear", "in.npz", "--y", "y.npy", "-o", "out.npz", "-q"]) == 1
    assert "nothing fits" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("bilinear -o out.npz", "needs y and a and b"),
        ("calibration in.npz -o out.npz", "needs sensing: in in.npz it holds y, a, b"),
        ("bilinear in.npz:run -o out.npz", "no numeric variable 'run'"),
        (
            "bilinear in.npz -o out.npz --masks in.npz:a",
            "--masks does not apply",
        ),
        ("phase-retrieval --y in.npz:y --matrix in.npz:a -o out.npz", "y must be real"),
        ("calibration --y in.npz:b --sensing in.npz:a -o out.npz", "the shapes must be y (p, m)"),
        ("bilinear in.npz -o in.npz", "named twice"),
        ("bilinear in.npz -o out.png", "(rows, columns)"),
        ("bilinear in.npz -o none/out.npz", "folder"),
        ("bilinear in.npz -o out.npz --plot none/a.png", "folder"),
        ("bilinear in.npz -o out.npz --checkpoint in.npz", "not a checkpoint"),
        ("bilinear in.npz -o out.npz --noise -1", "--noise"),
        ("trilinear in.npz -o out.npz", "trilinear"),
    ],
)
def test_bad_input_gets_one_line_and_status_2(tmp_path, capsys, arguments, message):
    np.savez("in.npz", **instance("bilinear")[1])
    assert main(["solve", *arguments.split()]) == 2
    (line,) = capsys.readouterr().err.splitlines()
    assert message in line
    assert [path.name for path in tmp_path.iterdir()] == ["in.npz"]


def test_a_title_never_picks_a_column_silently(capsys):
    problem, arrays = instance("bilinear", dtype=torch.float64)
    np.savetxt("b.csv", arrays["b"], delimiter=",", header="A,B,C,D", comments="")
    np.savetxt("y.csv", np.c_[np.arange(48), arrays["y"]], header="t y", comments="")
    np.savez("in.npz", a=arrays["a"])
    assert main(["solve", "bilinear", "in.npz", "--b=b.csv", "--y=y.csv", "-o", "out.npz"]) == 2
    assert "y.csv:y" in capsys.readouterr().err
    assert_solves(problem, "bilinear", "in.npz", "--b=b.csv", "--y=y.csv:y")


def test_parts_in_two_variables():
    problem, arrays = instance("bilinear")
    y, a = arrays.pop("y"), arrays.pop("a")
    tb.io.save(
        "in.h5", arrays | {"y/real": y.real, "y/imag": y.imag, "A_re": a.real, "A_im": a.imag}
    )
    assert_solves(problem, "bilinear", "in.h5")


def test_centred_diffraction_patterns():
    problem, arrays = instance("masked-fourier")
    np.savez("in.npz", y=np.fft.fftshift(arrays["y"], (1, 2)), masks=arrays["masks"])
    assert_solves(problem, "masked-fourier", "in.npz", "--centered")
