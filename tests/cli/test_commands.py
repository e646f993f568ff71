import subprocess
import sys

import numpy as np
import pytest
from PIL import Image

import torchbilinear as tb
from tests import photos, scans
from torchbilinear.cli import demo, main


def scan():
    return scans.phantom((32, 24), 4) * scans.lattice((32, 24), (2, 1))


@pytest.fixture
def kspace(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    np.save("k.npy", kspace := scan())
    return kspace


@pytest.fixture(scope="module")
def result():
    return tb.applications.reconstruct_mri(scan())


def test_mri_writes_each_format(kspace, result, capsys):
    assert main(["mri", "k.npy", "-o", "x.npy", "--maps", "maps.cfl"]) == 0
    np.testing.assert_array_equal(np.load("x.npy"), result.image)
    assert tb.io.load("maps.cfl").equal(result.coil_maps.movedim(0, -1).unsqueeze(2))
    out, err = capsys.readouterr()
    assert "32x24 image from 4 coils" in out
    assert "step" not in err  # The progress bar stays out of a log.
    assert main(["mri", "k.npy", "-o", "x.png", "--maps", "maps.png", "-q"]) == 0
    assert capsys.readouterr() == ("", "")
    with Image.open("x.png") as image, Image.open("maps.png") as maps:
        assert scans.score(image, result.image.abs().numpy()) < 0.01
        assert maps.size == (48, 64)


@pytest.mark.parametrize("grid", [(1, 32, 24), (32, 1, 24), (32, 24, 1)])
def test_mri_keeps_barts_axes(kspace, result, grid):
    tb.io.save("k.cfl", np.moveaxis(kspace, 0, -1).reshape(*grid, 4))
    assert main(["mri", "k", "-o", "x.cfl", "-q"]) == 0
    image = tb.io.load("x.cfl")
    assert image.shape == grid[: image.ndim]
    assert image.squeeze().equal(result.image)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("", "subcommand|command"),
        ("mri k.npy", "output"),
        ("mri k.npy -o x.png --colour", "--colour"),
        ("mri none.npy -o x.png", "none.npy does not exist"),
        ("mri k.npy -o x.doc", "must end in one of"),
        ("mri k.npy -o none/x.png", "folder of none/x.png"),
        ("mri k.npy -o k.npy", "named twice"),
        ("mri k.npy -o x.png --regularization -1", "regularization"),
        ("mri k.npy -o x.png --device abacus", "--device"),
        ("demo --seed -1", "seed"),
    ],
)
def test_bad_input_gets_one_line_and_status_2(kspace, tmp_path, capsys, arguments, message):
    assert main(arguments.split()) == 2
    (line,) = capsys.readouterr().err.splitlines()
    assert any(part in line for part in message.split("|"))
    assert [path.name for path in tmp_path.iterdir()] == ["k.npy"]


def test_no_fit_gets_status_1(kspace, tmp_path, capsys, monkeypatch):
    def nothing(_, scan, start, callback):
        return start._replace(x=1e-3 * start.x)

    monkeypatch.setattr(tb.applications.mri.ImageEstimation, "forward", nothing)
    assert main(["mri", "k.npy", "-o", "x.png", "-q"]) == 1
    assert "explains none" in capsys.readouterr().err
    assert not (tmp_path / "x.png").exists()


def test_the_demo_compares_and_plots(tmp_path, capsys, monkeypatch):
    monkeypatch.setattr(demo, "_TRIALS", 4)
    monkeypatch.setattr(
        demo,
        "_TRAINING",
        {"epoch_batches": 10, "batch_size": 4, "validation_size": 4, "test_size": 4},
    )
    monkeypatch.setattr(demo, "_EPOCHS", 1)
    assert main(["demo", "-o", str(tmp_path / "new")]) == 0
    lines = capsys.readouterr().out.splitlines()
    assert lines[-1].endswith(f"tensorboard --logdir {tmp_path / 'new'}")
    rows = [line.split() for line in lines if "%" in line]
    assert [row[2] for row in rows if row[1] == "tb.solve"] == ["100%", "100%"]
    with Image.open(tmp_path / "new" / "recovery.png") as picture:
        assert np.asarray(picture).std() > 10


def test_the_program_ends_with_its_output_and_its_status(kspace):
    command = [sys.executable, "-m", "torchbilinear", "mri", "k.npy", "-o"]
    done, refused = (
        subprocess.run([*command, name], capture_output=True) for name in ("x.npy", "x")
    )
    assert (done.returncode, refused.returncode) == (0, 2)
    assert b"Wrote x.npy" in done.stdout
    assert np.load("x.npy").shape == (32, 24)


def test_the_module_runs_as_a_program():
    command = [sys.executable, "-m", "torchbilinear", "--version"]
    assert tb.__version__ in subprocess.run(command, capture_output=True, text=True).stdout


@pytest.mark.parametrize("extension", ["npz", "pt", "mat", "h5", "tif", "csv"])
def test_mri_reads_and_writes_other_formats(kspace, result, extension):
    tb.io.save("k.mat", {"KSpace": np.fft.ifftshift(kspace, (1, 2)).transpose(1, 2, 0), "te": [3]})
    assert main(["mri", "k.mat", "-o", f"x.{extension}", "-q"]) == 0
    expected = result.image.abs()
    np.testing.assert_allclose(tb.io.load(f"x.{extension}").abs(), expected, atol=1e-6)


def test_mri_keeps_barts_slices(kspace):
    slices = np.stack([kspace, 0.9 * kspace, 0.8 * kspace], -1).transpose(1, 2, 0, 3)
    tb.io.save("k.cfl", slices.reshape(32, 24, 1, 4, *[1] * 9, 3))
    assert main(["mri", "k.cfl", "-o", "x.cfl", "--maps", "maps.cfl", "-q"]) == 0
    assert tb.io.load("x.cfl").shape == (32, 24, *[1] * 11, 3)
    assert tb.io.load("maps.cfl").shape == tb.io.load("k.cfl").shape


def test_mri_asks_which_axis_holds_the_coils(kspace, capsys):
    np.save("k.npy", np.stack([kspace, kspace]))
    assert main(["mri", "k.npy", "-o", "x.npy"]) == 2
    assert "--coil-axis" in capsys.readouterr().err
    assert main(["mri", "k.npy", "-o", "x.npy", "--coil-axis", "1", "--centered"]) == 0
    assert np.load("x.npy").shape == (2, 32, 24)


def test_deblur_keeps_the_bits_and_reuses_its_kernel(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    blurred, sharp = photos.shaken(photos.scene((100, 100)), photos.path())
    levels = (65535 * blurred.clip(0, 1)).astype(np.uint16)
    tb.io.save("in.png", np.dstack([levels, levels, levels // 2]))
    assert (
        main(["deblur", "in.png", "-o", "out.png", "--kernel-size", "13", "--save-kernel", "k.csv"])
        == 0
    )
    out = capsys.readouterr().out
    assert "80x80x3 image, 13x13 kernel" in out
    assert "The kernel is plausible" in out
    image = tb.io.load("out.png").numpy()
    assert photos.psnr(image[..., 0] / 65535, sharp, 3) > photos.psnr(blurred, sharp, 3) + 5
    assert main(["deblur", "in.png", "-o", "out.mat", "--kernel", "k.csv", "-q"]) == 0
    np.testing.assert_allclose(tb.io.load("out.mat:image"), image / 65535, atol=1e-3)
    assert main(["deblur", "in.png", "-o", "out.csv"]) == 2


@pytest.mark.parametrize("unit", [1e-4, 1, 4000])
def test_deblur_fills_a_pictures_range_in_any_units(tmp_path, unit):
    blurred, sharp = photos.shaken(photos.scene((70, 70)), photos.path())
    np.savez(data := tmp_path / "in.npz", y=unit * blurred, kernel=photos.path())
    assert main(["deblur", str(data), f"--kernel={data}", "-o", str(tmp_path / "a.png"), "-q"]) == 0
    assert photos.psnr(tb.io.load(tmp_path / "a.png") / 255, sharp) > 20
