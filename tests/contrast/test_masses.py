"""Masses from evolutionary grids, and the probability of a detection."""

import astropy.units as u
import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot
from numpy.testing import assert_allclose

from vip_stim import CompletenessResult

JUPITERS = (1 * u.Msun).to_value("Mjup"), (1 * u.Mearth).to_value("Mjup")
MASSES, AGES = np.array([0.001, 0.004, 0.016]), np.array([0.01, 0.04])  # suns, and Gyr
ROWS = [(m, t, 8 - 2 * np.log(m / 0.016) + np.log(t / 0.01)) for t in AGES for m in MASSES]
LYON = "   t (Gyr) =  {}\n-----\n    M/MsTeff(K)    L/Ls  lg(g)  R(Gcm  D  Li  J  Lp\n-----\n"
FILES = {
    "atmo": "# mass age teff Lbol J Lp\n"
    + "".join(f"{m} {t:E} 900. -5.1 0.0 {v}\n" for m, t, v in ROWS),
    "bex": "#clear\n#1:log(Age/yr), 2:Mass/Mearth, 3:Teff/K, 4:J, 5:Lp\n\n"
    + "".join(f"{np.log10(t) + 9} {m * JUPITERS[0] / JUPITERS[1]} 900 3 {v}\n" for m, t, v in ROWS),
    "lyon": "".join(
        LYON.format(t) * (m == MASSES[0]).item() + f" {m} 1285.-10.14 3.2 12.1 1.0 1.0 ****** {v}\n"
        for m, t, v in ROWS
    ),
    "csv": "mass (Msun),age [Gyr],J,Lp\n" + "".join(f"{m},{t},3,{v}\n" for m, t, v in ROWS),
}


def curve(magnitude, limit_map=None, column="contrast"):
    """For a star of magnitude 0 at 10 pc, from 0.1 to 1 arcsec."""
    level = 10 ** (-0.4 * magnitude)
    table = pd.DataFrame({"separation": [10, 100], "separation_arcsec": [0.1, 1], "reached": True})
    table[["flevel", "flevel_low", "flevel_high", column]] = level * np.array([1, 0.9, 1.1, 1])
    return CompletenessResult(table, {"plsc": 0.01, "completeness": 0.95}, None, limit_map)


@pytest.fixture
def grid(tmp_path):
    (path := tmp_path / "grid.txt").write_text(FILES["atmo"])
    return path


@pytest.mark.parametrize("kind", FILES)
def test_each_format_is_interpolated_in_mass_and_age(kind, tmp_path):
    (path := tmp_path / kind).write_text(FILES[kind])
    table = curve(8 + 2 * np.log(2) + np.log(2)).mass_limits(
        path, 0, 10, age=0.02 * u.Gyr, band="Lp"
    )
    assert_allclose(table["mass"], 0.008 * JUPITERS[0], rtol=1e-4)
    assert_allclose(table["mass_high"] / table["mass"], np.exp(2.5 * np.log10(1.1) / 2))


def test_atmos_folder_has_a_file_for_each_mass(tmp_path):
    for mass in MASSES:
        rows = "".join(f"{m} {t} 900 {v}\n" for m, t, v in ROWS if m == mass)
        (tmp_path / f"{mass}_ATMO.txt").write_text(f"# Mass Age Teff Lp\n# Msun Gyr K mag\n{rows}")
    assert_allclose(curve(8).mass_limits(tmp_path, 0, 10, age=10)["mass"], 0.016 * JUPITERS[0])


@pytest.mark.parametrize(
    ("name", "age", "band", "magnitude", "mass"),
    [
        ("sedkit/ATMO_NEQ_strong.txt", 21.544, "MKO_Lp", 12.446, 5.24),
        ("webbpsf_ext/BEX_evol_mags_-2_MH_0.00.dat", 19.953, "NACOLp", 17.93, 0.5),
        ("webbpsf_ext/model.AMES-Cond-2000.M-0.0.JWST.Vega", 20, "F356Wa", 13.434, 4.19),
    ],
)
def test_real_grids_give_the_masses_on_their_rows(data_folder, name, age, band, magnitude, mass):
    if not (path := data_folder / "isochrones" / name).exists():
        pytest.skip("VIP_STIM_DATA has no isochrones")
    table = curve(magnitude).mass_limits(path, 0, 10, age=age, band=band)
    assert_allclose(table["mass"], mass, rtol=0.02)


@pytest.mark.parametrize(
    ("choice", "cause"),
    [
        ({"age": 20, "band": "K"}, "no band 'K'; its bands are J, Lp"),
        ({"age": 20}, "choose one with band"),
        ({"age": 500, "band": "Lp"}, "runs from 10 to 40 Myr"),
        ({"band": "Lp"}, "give the star's age"),
        ({"age": 20, "band": "Lp", "zero_point": 250}, "needs fluxes in janskys"),
    ],
)
def test_what_a_grid_lacks_is_listed(grid, choice, cause):
    with pytest.raises(ValueError, match=cause):
        curve(9).mass_limits(grid, 0, 10, **choice)


def test_one_age_cut_from_a_grid_needs_no_age_and_keeps_its_unit(tmp_path):
    rule = "-" * 20
    words = f" t (Gyr) = 0.02\n{rule}\n M/Ms  Lp\n{rule}\n 0.001 20\n 0.1 10\n{rule}\n"
    (path := tmp_path / "isochrone.txt").write_text(words)
    assert_allclose(curve(15).mass_limits(path, 0, 10)["mass"], 0.01)


def test_a_band_named_m_is_no_mass():
    table = {"mass": [1, 100], "H": [25, 9], "mag": [20, 10], "M'": [19, 8]}
    assert_allclose(curve(15).mass_limits(table, 0, 10)["mass"], 10)
    assert_allclose(curve(13.5).mass_limits(table, 0, 10, band="M'")["mass"], 10)


def test_a_band_named_l_is_no_luminosity():
    table = {"mass": [1, 100] * 2, "age": [1, 1, 9, 9], "L": [20, 10] * 2}
    assert_allclose(curve(15).mass_limits(table, 0, 10, age=3, band="L")["mass"], 10)


def test_janskys_need_only_a_zero_point(grid):
    table = curve(3, column="flux_jy").mass_limits(
        grid, None, 10, age=10, band="Lp", zero_point=100, plot=True
    )
    assert_allclose(table["absolute_mag"], 8)
    assert pyplot.gca().get_ylabel() == "mass (Jupiter's)"


def test_probabilities_are_those_of_orbits_drawn_another_way(grid, rng):
    table = curve(10).detection_probability(grid, 0, 10, age=10, band="Lp", seed=0, plot=True)
    # A radius from the eccentric anomaly, weighed by the time spent there, in any direction.
    e, anomaly, cosine = rng.random((3, 400_000)) * [[0.95], [2 * np.pi], [1]]
    radius = 1 - e * np.cos(anomaly)
    for axis, rows in table.groupby("sma_au"):
        seen = axis * radius * np.sqrt(1 - cosine**2)
        expected = np.average((seen > 1) & (seen < 10), weights=radius)
        is_bright = rows["mass"] > 0.016 * JUPITERS[0] / np.e
        assert_allclose(rows["probability"], expected * is_bright, atol=0.01)


def test_a_hidden_half_of_the_field_halves_them(grid):
    whole = np.full((201, 201), 1e-4)
    half = np.where(np.arange(201) < 100.5, whole, np.nan)
    tables = (
        curve(10, one).detection_probability(grid, 0, 10, age=10, band="Lp", seed=0)
        for one in (whole, half)
    )
    seen, hidden = (one.query("mass > 20 and sma_au > 3")["probability"] for one in tables)
    assert seen.max() > 0.95
    assert_allclose(hidden, seen / 2, atol=0.03)
