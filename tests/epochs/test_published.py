"""Published positions as epochs, and verdicts by evidence."""

import astropy.units as u
import numpy as np
import pandas as pd
import pytest
from astropy.coordinates import SkyCoord
from astropy.time import Time
from epochs.sky import MASS, MJD, PLSC, circling, drifting, target
from numpy.testing import assert_allclose

from vip_stim import Observation, combine_epochs, read_result
from vip_stim._io.astrometry import read_astrometry
from vip_stim.datasets import simulate_adi

STAR = target(pm=(90, -140))


def table(track, dates=MJD, error=2.0, number=1):
    columns = {"raoff": 1000 * track.real, "decoff": 1000 * track.imag}
    return pd.DataFrame({"epoch": dates, "object": number, **columns}).assign(
        raoff_err=error, decoff_err=error
    )


def night(place, mjd, name=None):
    pixel = -np.conj(place) / PLSC
    data = simulate_adi(
        16, 45, companions=[(abs(pixel), np.angle(pixel, deg=True), 2000)], seed=int(mjd)
    )
    facts = {"plsc": PLSC, "epoch": mjd, "smear": 0, "inputs": {"target": name}}
    return Observation(data.cube, data.angle_list, 4, data.psf_template, **facts)


@pytest.mark.parametrize(
    "words",
    [
        "epoch,object,raoff,raoff_err,decoff,decoff_err\n57185,1,300,2,0,3\n",
        "# a title\nepoch,object,sep,sep_err,pa,pa_err,rv,rv_err\n"
        "57185,1,300,2,90,0.572958,,\n57186,1,,,,,-15,2\n",
        "epoch,object,quant1,quant1_err,quant2,quant2_err,quant12_corr,quant_type\n"
        "2457185.5,1,300,2,90,0.572958,,seppa\n57186,0,5,1,,,,rv\n",
        "Epoch;Object;raoff;raoff_err;decoff;decoff_err\r\n2015-06-12;1;300,0;2;0;3\r\n",
        "epoch object raoff raoff_err decoff decoff_err\n"
        f"{Time(57185, format='mjd').decimalyear} 1 300 2 0 3\n",
    ],
)
def test_every_form_gives_the_same_position(words, tmp_path):
    (path := tmp_path / "table.csv").write_text(words)
    rows = read_astrometry(path, "table").to_numpy()
    assert_allclose(rows, [[1, 57185, 0.3, 0, 0.002, 0.003, 0]], atol=1e-7)


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"raoff_err": 0}, "errors above 0"),
        ({"epoch": "June"}, "no date"),
        ({"decoff": "n/a"}, "row 1"),
    ],
)
def test_a_bad_cell_is_named(change, cause):
    with pytest.raises(ValueError, match=cause):
        combine_epochs([table(circling(0.3, 1, MJD)).assign(**change)], STAR, MASS)


def test_a_spreadsheets_error_is_no_comment(tmp_path):
    (path := tmp_path / "a.csv").write_text("epoch,object,sep,sep_err,pa,pa_err\n#REF!,1,3,1,9,1\n")
    with pytest.raises(ValueError, match="'#REF!' is no date"):
        read_astrometry(path, "table")


def test_a_table_alone_is_judged_written_and_read(tmp_path):
    tracks = drifting(0.2 - 0.3j, MJD, STAR), circling(0.3, 1, MJD)
    both = pd.concat([table(track, number=n) for n, track in enumerate(tracks, 1)])
    result = combine_epochs([both], STAR, MASS, seed=0)
    assert result.objects["kind"].tolist() == ["companion", "background"]
    result.write(tmp_path)
    pd.testing.assert_frame_equal(read_result(tmp_path).positions, result.positions)
    again = combine_epochs([tmp_path / "orbitize.csv"], STAR, MASS, seed=0)
    assert_allclose(again.to_orbitize()["raoff"], 1000 * tracks[1].real)


def test_a_slow_stars_background_is_told_although_some_orbit_fits():
    slow = target(pm=(9, -14))
    dates = MJD[0] + 365.25 * np.arange(5)
    (row,) = combine_epochs(
        [table(drifting(0.4j, dates, slow), dates)], slow, MASS, seed=0
    ).objects.itertuples()
    assert row.chi2_orbit < row.chi2_background + 16
    assert row.kind == "background"


@pytest.mark.parametrize("count", [1, 2])
@pytest.mark.slow
def test_published_positions_join_the_source_in_new_frames_and_no_other(count, tmp_path):
    track = circling(0.3, 1, MJD)
    nights = [night(place, mjd) for place, mjd in zip(track[-count:], MJD[-count:], strict=True)]
    tables = table(track[:2], MJD[:2]), table(drifting(-0.9 - 1j, MJD[:2], STAR), MJD[:2])
    result = combine_epochs([*tables, *nights], STAR, MASS, seed=0)
    rows = result.objects[["kind", "n_seen"]].to_numpy().tolist()
    assert rows == [["companion", 2 + count], ["background", 2]]
    result.write(tmp_path)


def test_epochs_of_two_stars_are_refused():
    track = circling(0.3, 1, MJD)
    nights = [night(track[n], MJD[n], name) for n, name in enumerate(("HD 1", "hd_1", "beta Pic"))]
    with pytest.raises(ValueError, match="hd_1.*beta Pic.*same_star"):
        combine_epochs(nights, STAR, MASS)
    assert len(combine_epochs(nights, STAR, MASS, seed=0, same_star=True).objects) == 1


@pytest.mark.parametrize(
    ("name", "star", "mass", "kind"),
    [
        ("orbitize/betaPic.csv", (86.8212, -51.0665, 5.16, 84.04, 50.93), 1.75, "companion"),
        (
            "backtracks/scorpions1b_orbitizelike.csv",
            (223.6053, -34.1429, -30.7, -30.77, 9.748),
            2,
            "background",
        ),
    ],
)
def test_beta_pic_b_is_a_companion_and_hd_131399_ab_is_not(data_folder, name, star, mass, kind):
    if not (path := data_folder / "astrometry" / name).exists():
        pytest.skip("VIP_STIM_DATA has no astrometry")
    motion = dict(zip(("pm_ra_cosdec", "pm_dec"), star[2:4] * u.mas / u.yr, strict=True))
    coordinates = SkyCoord(*star[:2] * u.deg, distance=1000 / star[4] * u.pc, **motion)
    assert combine_epochs([path], coordinates, mass, seed=0).objects["kind"].tolist() == [kind]
