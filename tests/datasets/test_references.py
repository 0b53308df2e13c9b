import numpy as np
import pytest
from helpers import radii

from vip_stim.datasets import simulate_rdi

QUIET = {"starphot": 1e12, "drift": 0, "dither": 0, "seed": 0}


def mismatch(data):
    """How far the references are from the first science frame, as a share of its light."""
    return np.abs(data.cube_ref - data.cube[0]).mean() / data.cube[0].mean()


def test_references_are_the_targets_speckles_at_each_stars_flux():
    data = simulate_rdi(1, 41, n_ref=4, ref_flux=(3, 0.5), **QUIET)
    expected = np.multiply.outer([3, 3, 0.5, 0.5], data.cube[0])
    np.testing.assert_allclose(data.cube_ref, expected, atol=1e-3 * data.cube.max())
    assert data.angle_list.tolist() == [0]


@pytest.mark.parametrize(("name", "size"), [("dither", 0.02), ("drift", 0.005)])
def test_a_small_error_spoils_the_references_in_proportion(name, size):
    small, large = (
        mismatch(simulate_rdi(1, 41, ref_flux=1, **{**QUIET, name: n * size})) for n in (1, 2)
    )
    assert large == pytest.approx(2 * small, rel=0.1)


def test_each_reference_has_its_own_photon_noise():
    data = simulate_rdi(1, 41, n_ref=50, **{**QUIET, "starphot": 1e6})
    variance = data.cube_ref.mean(axis=0) + 10 + 3**2
    assert np.mean(data.cube_ref.var(axis=0, ddof=1) / variance) == pytest.approx(1, abs=0.02)


def test_a_companion_turns_with_the_rolls_and_is_not_in_the_references():
    options = {**QUIET, "rotation": 90, "rolls": 2, "ref_flux": 1}
    data = simulate_rdi(4, 41, companions=[(12, 90, 1e10)], **options)
    light = data.cube - data.cube_ref[0]
    aperture = radii(41) <= 2
    for frame, shift in zip(light, [(12, 0), (12, 0), (0, 12), (0, 12)], strict=True):
        assert frame[np.roll(aperture, shift, (0, 1))].sum() == pytest.approx(1e10, rel=0.05)


def test_references_have_the_cubes_channels():
    data = simulate_rdi(2, 41, n_ref=3, ref_flux=1, wavelengths=[1, 1.3], **QUIET)
    assert data.cube_ref.shape == (2, 3, 41, 41)
    np.testing.assert_allclose(data.cube_ref[:, 0], data.cube[:, 0], atol=1e-3 * data.cube.max())


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"rolls": 3}, "3 rolls need as many frames"),
        ({"n_ref": 1, "ref_flux": (1, 2)}, "n_ref"),
        ({"ref_flux": ()}, "ref_flux is empty"),
        ({"ref_flux": 0}, "ref_flux"),
        ({"dither": -1}, "cannot be negative"),
    ],
)
def test_impossible_observations_are_refused(options, message):
    with pytest.raises(ValueError, match=message):
        simulate_rdi(2, 41, **options)
