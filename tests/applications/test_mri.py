import numpy as np
import pytest
import torch
from torch.testing import assert_close

import torchbilinear as tb
from tests import scans
from torchbilinear.applications import reconstruct_mri


@pytest.fixture(scope="module")
def scan():
    return scans.phantom((48, 40), 6) * scans.lattice((48, 40), (2, 2))


@pytest.mark.parametrize(
    ("grid", "coils", "steps"),
    [
        ((64, 64), 8, (2, 2)),
        ((97, 71), 4, (1, 2)),
        ((40, 90), 16, (3, 1)),
        ((21, 32, 28), 8, (1, 2, 2)),
    ],
)
def test_unfolds_phantoms_of_any_size(grid, coils, steps):
    full = scans.phantom(grid, coils)
    kspace, reference = full * scans.lattice(grid, steps), scans.combined(full)
    result = reconstruct_mri(kspace)
    assert scans.score(result.image, reference) < scans.score(scans.combined(kspace), reference) / 3
    assert result.coil_maps.shape == result.kspace.shape == kspace.shape


def test_random_sampling_needs_no_full_centre():
    full = scans.phantom((64, 64), 8)
    kspace = full * (np.random.default_rng(0).random((64, 64)) < 0.5)
    kspace[:, 32, 32] = full[:, 32, 32]
    assert scans.score(reconstruct_mri(kspace).image, scans.combined(full)) < 0.08


@pytest.mark.parametrize("level", [0.05, 0.3])
def test_the_penalty_follows_the_noise(level):
    full, rng = scans.phantom((64, 64), 8), np.random.default_rng(0)
    noise = level * full.std() * (rng.normal(size=(*full.shape, 2)) @ [1, 1j]) / 2**0.5
    kspace = ((full + noise) * scans.lattice((64, 64), (2, 2))).astype(np.complex64)
    rough, default, smooth = (
        scans.score(reconstruct_mri(kspace, regularization=r).image, scans.combined(full))
        for r in (0.03, 1, 30)
    )
    assert default < min(rough, smooth)


@pytest.mark.parametrize("scale", [1e-20, 1e-6, 1e6, 1e20])
def test_the_image_keeps_the_units_of_the_data(scan, scale):
    image, scaled = reconstruct_mri(scan).image, reconstruct_mri(scan * np.float32(scale)).image
    assert (scaled / scale - image).norm() < 1e-3 * image.norm()


def test_the_fields_agree_with_each_other(scan):
    before, mask = scan.copy(), scan[0] != 0
    result = reconstruct_mri(scan)
    np.testing.assert_array_equal(scan, before)
    np.testing.assert_array_equal(result.kspace.numpy()[:, mask], scan[:, mask])
    np.testing.assert_allclose(result.image.abs(), scans.combined(result.kspace.numpy()), atol=1e-5)
    assert_close(result.coil_maps.abs().square().sum(0), torch.ones(48, 40))
    model = tb.operators.ParallelMRI(mask, 6)(result.coil_maps, result.image)
    assert np.linalg.norm(model.numpy() - scan) < 0.05 * np.linalg.norm(scan)
    assert result.residual < 0.05


def test_a_mask_hides_samples(scan):
    masked = reconstruct_mri(scans.phantom((48, 40), 6), mask=scan[0] != 0)
    assert_close(masked.image, reconstruct_mri(scan).image)


def test_rounding_errors_are_not_samples(scan):
    again = scans.transform(scans.transform(scan, 2, np.fft.ifftn), 2).astype(np.complex64)
    assert (again != 0).mean() > 0.9
    assert (
        scans.score(reconstruct_mri(again).image, reconstruct_mri(scan).image.abs().numpy()) < 1e-3
    )


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda k: k * scans.lattice((48, 40), (1, 2), 0), "size 40 has no two neighbouring"),
        (lambda k: k[None], "size 6 does not look like k-space"),
        (lambda k: np.moveaxis(k, 0, -1)[None], "size 6 does not look like k-space"),
    ],
)
def test_doubtful_layouts_get_a_warning(scan, change, message):
    with pytest.warns(UserWarning, match=message) as caught:
        reconstruct_mri(change(scan))
    assert caught[0].filename == __file__


def test_a_full_scan_comes_back_as_it_is():
    full = scans.phantom((24, 24), 3).astype(np.complex128)
    np.testing.assert_allclose(reconstruct_mri(full).image.abs(), scans.combined(full), atol=1e-12)


def test_one_coil_a_dead_coil_and_integers_all_work(scan):
    reference = scans.combined(scans.phantom((48, 40), 6))
    assert reconstruct_mri(scan[:1]).image.isfinite().all()
    assert reconstruct_mri((100 * scan.real).astype(int)).image.isfinite().all()
    with_dead = reconstruct_mri(np.concatenate([scan, 0 * scan[:1]]))
    assert scans.score(with_dead.image, reference) < 0.1


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        (lambda k: k[0], {}, "kspace must have shape"),
        (lambda k: 0 * k, {}, "only zeros"),
        (lambda k: np.where(k == k[0, 24, 20], np.nan, k), {}, "kspace must be finite"),
        (lambda k: np.fft.ifftshift(k, (1, 2)), {}, "kspace must be centred"),
        (lambda k: np.moveaxis(k, 0, -1), {}, "coils on its first axis"),
        (lambda k: k, {"mask": np.ones(40)}, "mask must have shape"),
        (lambda k: k, {"mask": np.zeros((48, 40))}, "mask must keep"),
        (lambda k: k, {"regularization": 0}, "regularization"),
    ],
)
def test_bad_input_is_named(scan, change, options, message):
    with pytest.raises(ValueError, match=message):
        reconstruct_mri(change(scan), **options)


@pytest.mark.parametrize(("steps", "bound"), [(None, 0.065), ((3, 2), 0.11)])
def test_the_brain_scan(mri_data, steps, bound):
    full, given = (
        tb.io.load(mri_data / name)[0].movedim(-1, 0).numpy() for name in ("full", "und2x2")
    )
    kspace = given if steps is None else full * scans.lattice(full.shape[1:], steps)
    assert scans.score(reconstruct_mri(kspace).image, scans.combined(full)) < bound
