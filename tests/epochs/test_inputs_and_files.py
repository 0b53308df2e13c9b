"""The forms that an epoch takes, bad input, and the result's files and figure."""

import socket
from dataclasses import fields, replace
from pathlib import Path

import astropy.units as u
import numpy as np
import pandas as pd
import pytest
from astropy.coordinates import SkyCoord
from epochs.sky import (
    MASS,
    MJD,
    PLSC,
    STAR,
    circling,
    drifting,
    nights,
    object_on,
    observed,
    target,
    with_parameters,
)

from vip_stim import EpochsResult, Observation, combine_epochs, read_result

RELEASED = Path(__file__).parents[1] / "released/format_3"
PLANET, FIELD_STAR = circling(0.35, 1.0)[:3], drifting(-0.25 - 0.4j)[:3]


@pytest.fixture(scope="module")
def observations():
    cameras = (PLSC, 51, 4.0), (0.018, 70, 5.0), (PLSC, 51, 4.0)
    return [
        observed(MJD[n], [(PLANET[n], 900), (FIELD_STAR[n], 700)], n, *camera)
        for n, camera in enumerate(cameras)
    ]


@pytest.fixture(scope="module")
def pairs(observations):
    return [(one.detect(verbose=False), one.measure(verbose=False)) for one in observations]


@pytest.fixture(scope="module")
def result(observations):
    return combine_epochs(observations, STAR, MASS, seed=0)


def assert_same(one, other):
    for name in (field.name for field in fields(one) if field.name != "parameters"):
        first, second = getattr(one, name), getattr(other, name)
        if isinstance(first, pd.DataFrame):
            pd.testing.assert_frame_equal(first, second, check_exact=True)
        else:
            np.testing.assert_array_equal(first, second)


def test_real_searches_give_the_kinds_with_their_measured_astrometry(pairs, result):
    assert object_on(result, PLANET, 0.006).kind == "companion"
    assert object_on(result, FIELD_STAR, 0.006).kind == "background"
    assert repr(result) == "EpochsResult(3 epochs: 1 companion, 0 unclear, 1 background)"
    theirs = pd.concat(fit.to_orbitize(mjd) for (_, fit), mjd in zip(pairs, MJD, strict=False))
    theirs = theirs[theirs["object"] == 2].assign(object=1).reset_index(drop=True)
    pd.testing.assert_frame_equal(result.to_orbitize(), theirs)


def test_folders_and_results_give_what_observations_do(pairs, result, tmp_path, monkeypatch):
    monkeypatch.setattr(socket, "socket", None)  # no ephemeris or leap second is fetched
    monkeypatch.setattr("vip_stim._io.results.save", lambda draw, path: path.touch())
    for n in (0, 1):
        for part in pairs[n]:
            with_parameters(part, epoch=None).write(tmp_path / str(n), inputs={"epoch": MJD[n]})
    epochs = pairs[2], tmp_path / "0", str(tmp_path / "1/stim.fits")
    assert_same(combine_epochs(iter(epochs), STAR, MASS * u.solMass, seed=0), result)


def test_detections_alone_have_errors_like_the_measured_ones(pairs, result):
    alone = combine_epochs([found for found, _ in pairs], STAR, MASS, seed=0)
    assert set(alone.positions["status"]) == {"listed"}
    ratios = alone.positions["ra_offset_error"] / result.positions["ra_offset_error"]
    assert 0.7 < ratios.median() < 1.4


def test_a_released_folder_is_an_epoch():
    place = -0.0797 + 0.1384j
    later = nights([([place], 100)], mjd=[59_400.0], plsc=0.02, shape=(25, 25), fwhm=3.15)
    found = combine_epochs([RELEASED, *later], STAR, MASS, seed=0)
    assert object_on(found, place, 0.002).kind == "companion"
    assert found.positions[["epoch", "status"]].iloc[0].tolist() == [59000.5, "measured"]


def test_a_result_is_written_and_read_back(result, tmp_path):
    names = {path.name for path in result.write(tmp_path)}
    assert names == set(EpochsResult._files)
    again = read_result(tmp_path)
    assert_same(again, result)
    assert again.parameters == result.parameters
    assert len(pd.read_csv(tmp_path / "orbitize.csv")) == 3


def test_an_empty_result_keeps_its_columns_and_is_read_back(result, tmp_path):
    empty = combine_epochs(nights([]), STAR, MASS, seed=0)
    assert empty.objects.empty
    assert empty.objects.dtypes.equals(result.objects.dtypes)
    assert empty.positions.dtypes.equals(result.positions.dtypes)
    assert "orbitize.csv" not in {path.name for path in empty.write(tmp_path)}
    assert_same(read_result(tmp_path, kind="epochs"), empty)
    assert empty._summary().startswith("No object in 4 epochs over 4 years")


def test_the_figure_has_each_objects_motion_and_cutouts(result):
    panels = result.plot().get_axes()
    titles = [axes.get_title() for axes in panels]
    assert sum(title.startswith("stacked") for title in titles) == 2
    assert sum(title.startswith("2018-10-29\nmeasured") for title in titles) == 2
    (axes,) = (axes for axes in panels if axes.get_title().startswith("Object 2: background"))
    np.testing.assert_allclose(axes.lines[1].get_xydata() @ [1, 1j], 1000 * FIELD_STAR, atol=6)
    assert axes.xaxis_inverted()


def test_the_stacked_map_and_the_cutouts_peak_on_a_faint_planet():
    track = circling(0.5, 1.0)
    found = combine_epochs(nights([(track, 4)]), STAR, MASS, seed=0)
    y, x = np.unravel_index(np.nanargmax(found.stacked_map), found.stacked_map.shape)
    half, scale = len(found.stacked_map) // 2, found.parameters["plsc"]
    then = track[MJD.tolist().index(found.parameters["middle_epoch"])]
    assert abs(scale * (half - x + 1j * (y - half)) - then) < 0.06
    assert found.cutouts[0, 0, 15, 15] == pytest.approx(found.objects["value"][0], rel=0.1)


def spoiled(**changes):
    first, second = nights([], mjd=MJD[:2])
    return [first, with_parameters(second, **changes)]


GOOD = spoiled()
PLACE = {"ra": 10 * u.deg, "dec": 5 * u.deg}
MOTION = {"pm_ra_cosdec": 1 * u.mas / u.yr, "pm_dec": 1 * u.mas / u.yr}


@pytest.mark.parametrize(
    ("changes", "error", "message"),
    [
        ({"epochs": GOOD[:1]}, ValueError, "at least two epochs, but got 1"),
        ({"epochs": RELEASED}, ValueError, "at least two epochs, but got 1"),
        ({"epochs": 3}, TypeError, "must be a list"),
        ({"epochs": [GOOD[0], np.ones((3, 3))]}, TypeError, r"epochs\[1\] is a ndarray"),
        ({"epochs": [GOOD[0], "nowhere"]}, FileNotFoundError, "nowhere does not exist"),
        ({"epochs": spoiled(epoch=None)}, ValueError, r"epochs\[1\] has no date"),
        ({"epochs": spoiled(epoch=2019.5)}, ValueError, r"epochs\[1\]: .* Modified Julian"),
        ({"epochs": spoiled(plsc=None)}, ValueError, r"epochs\[1\] has no plate scale"),
        ({"epochs": spoiled(epoch=MJD[0])}, ValueError, "the same date, MJD 58000"),
        ({"epochs": [GOOD[0], with_parameters(GOOD[0], epoch=59e3)]}, ValueError, "the same map"),
        ({"epochs": [GOOD[0], replace(GOOD[1], residual_map=None)]}, ValueError, "'whitened'"),
        ({"star": "beta Pic"}, TypeError, "SkyCoord, not a str"),
        ({"star": SkyCoord(**PLACE, **MOTION)}, ValueError, "no distance"),
        ({"star": SkyCoord(**PLACE, distance=9 * u.pc)}, ValueError, "no proper motion"),
        ({"star": target(distance=0.05)}, ValueError, "at least 1 pc"),
        ({"star": target(pm=(np.nan, 1))}, ValueError, "must be finite"),
        ({"star": SkyCoord([1, 2] * u.deg, [1, 2] * u.deg)}, ValueError, "one star"),
        ({"star_mass": 0}, ValueError, "star_mass must be positive"),
        ({"star_mass": 2e30}, ValueError, "in solar masses"),
        ({"fap": 1}, ValueError, "fap must lie"),
    ],
)
def test_bad_input_is_named(changes, error, message):
    with pytest.raises(error, match=message):
        combine_epochs(**{"epochs": GOOD, "star": STAR, "star_mass": MASS, **changes})


def test_observations_are_checked_before_any_is_searched(monkeypatch):
    epochs = [observed(date, [], 0, size=31) for date in (MJD[0], None)]
    monkeypatch.setattr(Observation, "detect", None)
    with pytest.raises(ValueError, match=r"epochs\[1\] has no date"):
        combine_epochs(epochs, STAR, MASS)


def test_another_sequences_measurement_is_refused(pairs):
    with pytest.raises(ValueError, match="not its detection's"):
        combine_epochs([(pairs[0][0], pairs[1][1]), pairs[2]], STAR, MASS)
