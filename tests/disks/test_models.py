"""Models fitted to rings that are drawn here in closed form, afresh in each frame."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal
from scipy import signal

from vip_stim import Observation, read_result
from vip_stim._cli import main
from vip_stim.datasets import simulate_adi, simulate_rdi

Y, X = np.indices((61, 61)) - 30
TRUTH = {
    "radius": 19,
    "width": 6,
    "inclination": 60,
    "position_angle": 250,
    "asymmetry": 0.3,
    "flux": 3e4,
}


def ring(radius, width, inclination, position_angle, asymmetry, flux):
    """North is +y and east is -x."""
    turn, tilt, g = np.radians(position_angle), np.radians(inclination), asymmetry
    major, minor = Y * np.cos(turn) - X * np.sin(turn), -Y * np.sin(turn) - X * np.cos(turn)
    r = np.hypot(major, minor / np.cos(tilt)) + 1e-9
    image = 0.5 ** (2 * (r - radius) / width) ** 2
    image *= (1 + g**2 - 2 * g * np.tan(tilt) * minor / r) ** -1.5
    return flux * image / image.sum()


def observed(data):
    psf = data.psf_template / data.psf_template.sum()
    rings = (ring(**TRUTH | {"position_angle": 250 - angle}) for angle in data.angle_list)
    cube = data.cube + np.array([signal.fftconvolve(one, psf, "same") for one in rings])
    facts = {"cube_ref": data.cube_ref, "plsc": 0.03}
    return cube, Observation(cube, data.angle_list, data.fwhm, data.psf_template, **facts)


@pytest.fixture(scope="module")
def obs():
    return observed(simulate_rdi(4, 61, seed=51))[1]


def assert_is_true(fit, names=("radius", "inclination", "position_angle", "asymmetry", "flux")):
    for name in names:
        assert abs(fit.values[name] - TRUTH[name]) < 3.5 * fit.errors[name] < 0.2 * TRUTH[name], (
            name
        )


def test_references_give_a_rings_geometry(obs):
    assert_is_true(obs.fit_disk(verbose=False))


@pytest.mark.slow
def test_rotation_gives_it_too():
    assert_is_true(observed(simulate_adi(30, 61, seed=52))[1].fit_disk(verbose=False))


def test_a_users_model_is_fitted_alike(obs):
    start = {name: 1.08 * value for name, value in TRUTH.items()} | {"position_angle": 245}
    assert_is_true(obs.fit_disk(ring, start, verbose=False), TRUTH)


def test_a_value_that_changes_nothing_has_no_bound(obs):
    fit = obs.fit_disk(lambda flux, idle: ring(**TRUTH | {"flux": flux}), {"flux": 2e4, "idle": 1})
    assert fit.errors["idle"] == np.inf
    assert_is_true(fit, ["flux"])


def test_it_is_written_and_read_back(obs, tmp_path):
    fit = obs.fit_disk(verbose=False)
    fit.write(tmp_path)
    again = read_result(tmp_path)
    assert (again.values, again.errors, repr(again)) == (fit.values, fit.errors, repr(fit))
    for name in ("image", "residual", "covariance", "emission"):
        assert_array_equal(getattr(again, name), getattr(fit, name), strict=True)
    assert np.std((fit.residual / fit.error_map.clip(1e-9))[fit.emission]) < 1.5


@pytest.mark.slow
def test_the_command_fits_a_ring(tmp_path):
    data = simulate_rdi(4, 61, seed=51)
    arrays = {"cube": observed(data)[0], "angles": data.angle_list, "ref": data.cube_ref}
    for name, array in arrays.items():
        np.save(tmp_path / name, array)
    cube, angles, ref = (str(tmp_path / f"{name}.npy") for name in arrays)
    assert main(["disk", cube, angles, "--ref", ref, "--fit", "--out", str(tmp_path / "out")]) == 0
    table = pd.read_csv(tmp_path / "out/disk_fit.csv", index_col="name")
    assert table.loc["position_angle", "value"] == pytest.approx(250, abs=1)


@pytest.mark.parametrize(
    ("model", "start", "cause"),
    [
        ("ring", None, "model must be a function"),
        (ring, None, "needs a start"),
        (None, {"raduis": 3}, "raduis"),
        (None, {"radius": "wide"}, "radius"),
        (lambda a: np.ones((3, 3)), {"a": 1}, r"shape \(61, 61\)"),
        (lambda a: np.full((61, 61), np.nan), {"a": 1}, "finite"),
    ],
)
def test_bad_arguments_are_named(obs, model, start, cause):
    with pytest.raises((TypeError, ValueError), match=cause):
        obs.fit_disk(model, start, verbose=False)


def test_no_ring_is_fitted_to_noise(empty):
    with pytest.raises(ValueError, match="no emission is significant"):
        Observation(empty.cube, empty.angle_list, empty.fwhm).fit_disk(verbose=False)
