import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis.extra.numpy import array_shapes
from PIL import Image

import torchbilinear as tb


@given(shape=array_shapes(max_dims=6, max_side=3))
@pytest.mark.parametrize("name", ["a.npy", "a.cfl", "a.hdr", "A.CFL", "a.b.cfl"])
def test_arrays_come_back(tmp_path_factory, name, shape):
    path = tmp_path_factory.mktemp("io") / name
    array = torch.randn(shape, dtype=torch.complex64).conj().requires_grad_()
    tb.io.save(path, array)
    loaded = tb.io.load(path)
    assert loaded.reshape(shape).equal(array)
    assert loaded.shape == shape[: loaded.ndim]


def test_bart_files_are_column_major(tmp_path):
    tb.io.save(tmp_path / "a.cfl", [[1, 2, 3], [4, 5, 6j]])
    assert (tmp_path / "a.hdr").read_text() == "# Dimensions\n2 3\n"
    assert np.fromfile(tmp_path / "a.cfl", "<c8").tolist() == [1, 4, 2, 5, 3, 6j]
    assert tb.io.load(tmp_path / "a").shape == (2, 3)


@pytest.mark.parametrize(
    "header",
    [
        b"# Dimensions\n2 3 1 1 1 \n# Command\nones 2 2 3 a\n# Files\n >a\n",
        b"\xef\xbb\xbf# Dimensions\r\n2\t3\r\n",
        "# Dimensions\n2 3".encode("utf-16"),
        b"# Creator\nsomething 7\n\n#dimensions\n\n 2 3\n",
    ],
)
def test_headers_as_tools_and_editors_leave_them(tmp_path, header):
    tb.io.save(tmp_path / "a.cfl", np.ones((2, 3)))
    (tmp_path / "a.hdr").write_bytes(header)
    assert tb.io.load(tmp_path / "a.cfl").shape == (2, 3)


@pytest.mark.parametrize("dtype", [">f4", ">c16", "<f2", "i2", "u1", "?"])
def test_numpy_files_of_any_dtype(tmp_path, dtype):
    np.save(tmp_path / "a.npy", np.asfortranarray([[0, 1, 1], [1, 0, 0]], dtype))
    assert tb.io.load(tmp_path / "a.npy").tolist() == [[0, 1, 1], [1, 0, 0]]


@pytest.mark.parametrize(
    ("name", "damage", "message"),
    [
        ("a.cfl", lambda data: data[:-1], "must hold 48 bytes"),
        ("a.cfl", lambda data: data * 2, "must hold 48 bytes"),
        ("a.hdr", lambda data: b"", "positive sizes"),
        ("a.hdr", lambda data: b"# Dimensions\n2 -3\n", "positive sizes"),
        ("a.hdr", lambda data: b"# Dimensions\n" + b"99999999 " * 9, "must hold"),
        ("a.hdr", lambda data: bytes(range(256)), "positive sizes"),
        ("a.npy", lambda data: data[:-1], "whole .npy"),
        ("a.npy", lambda data: data[:20], "whole .npy"),
        ("a.npy", lambda data: b"", "whole .npy"),
        ("a.npy", lambda data: data.replace(b"(2, 3), }      ", b"(9999999999,)} "), "whole .npy"),
        ("a.npy", lambda data: data.replace(b"'<f8'", b"'|O' "), "whole .npy"),
        ("a.npy", lambda data: data.replace(b"'<f8'", b"'<U2'"), "array of numbers"),
    ],
)
def test_damaged_files_are_named(tmp_path, name, damage, message):
    path = tmp_path / name
    tb.io.save(path, np.ones((2, 3)))
    path.write_bytes(damage(path.read_bytes()))
    with pytest.raises((ValueError, TypeError), match=message) as caught:
        tb.io.load(path)
    assert str(tmp_path) in str(caught.value)


@pytest.mark.parametrize(
    ("array", "levels"),
    [
        ([[0.0, 0.2]], [[0, 51]]),
        ([[-1.0, 0, 4]], [[0, 51, 255]]),
        ([[1e-9j, 5e-9]], [[51, 255]]),
        ([[0j, 0j]], [[0, 0]]),
        (np.array([[3, 7]], np.uint8), [[3, 7]]),
    ],
)
def test_grey_levels(tmp_path, array, levels):
    tb.io.save(tmp_path / "a.png", array)
    with Image.open(tmp_path / "a.png") as picture:
        assert np.asarray(picture).tolist() == levels


@pytest.mark.parametrize(
    ("name", "array"),
    [("a.png", [[np.nan]]), ("a.png", [1.0]), ("a.cfl", np.array([1e300])), ("a.npy", "text")],
)
def test_a_refused_array_leaves_the_old_file(tmp_path, name, array):
    tb.io.save(tmp_path / name, np.ones((2, 2)))
    before = {path: path.read_bytes() for path in tmp_path.iterdir()}
    with pytest.raises((ValueError, TypeError)):
        tb.io.save(tmp_path / name, array)
    assert {path: path.read_bytes() for path in tmp_path.iterdir()} == before


def test_a_full_disk_leaves_the_old_file(tmp_path, monkeypatch):
    def fail(file, *args, **kwargs):
        file.write(b"half")
        raise OSError("No space left on device")

    tb.io.save(tmp_path / "a.npy", [1.0])
    monkeypatch.setattr(np, "save", fail)
    with pytest.raises(OSError, match="No space"):
        tb.io.save(tmp_path / "a.npy", [2.0])
    assert [tb.io.load(path).tolist() for path in tmp_path.iterdir()] == [[1.0]]
