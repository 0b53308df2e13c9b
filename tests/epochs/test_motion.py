"""Orbits and background tracks, against Newton's law, orbitize! and astropy."""

import numpy as np
import pytest
from epochs.sky import MASS, MJD, drawn, drifting, nights, target
from numpy.testing import assert_allclose
from scipy.integrate import solve_ivp

from vip_stim import combine_epochs
from vip_stim._epochs.motion import OWN_MOTION, Background, Orbits, Star, explore


@pytest.mark.parametrize(
    "star", [target(), target((-800, 10_360), 1.83, 269.45, 4.69), target((300, 0), 8, 10, 89)]
)
def test_the_background_track_is_astropys_to_a_tenth_of_a_mas(star):
    mjd = np.linspace(55_000, 58_650, 23)
    assert np.abs(Star.of(star).drift(mjd) - drifting(0, mjd, star)).max() < 1e-4


def test_the_stars_frame_does_not_matter():
    assert_allclose(Star.of(target().galactic).drift(MJD), drifting(0), atol=1e-5)


def test_orbits_obey_newtons_law_and_have_their_elements(rng):
    years = np.r_[-1e-4, 0, 1e-4, np.linspace(1, 30, 8)]
    for cube in rng.random((10, 5)):
        cube[4], orbits, place = 0.5, Orbits(years, 2.0, 10.0), 0.5 - 0.6j
        track = 10 * orbits.tracks(1, place, cube)  # au
        a, e, inclination = orbits.elements(place, cube)
        gm, sine = 2 * 39.476926, 0.9999 * cube[0]
        start = np.array([5, -6, np.hypot(5, 6) * sine / np.sqrt(1 - sine**2)])
        pace = (track[2] - track[0]) / 2e-4
        along = np.sqrt(gm * (2 / np.linalg.norm(start) - 1 / a) - abs(pace) ** 2)  # vis viva

        def force(_, state, gm=gm):
            return np.r_[state[3:], -gm * state[:3] / np.linalg.norm(state[:3]) ** 3]

        states = [np.r_[start, pace.real, pace.imag, sign * along] for sign in (1, -1)]
        spins = [np.cross(state[:3], state[3:]) for state in states]
        chosen = np.argmin([abs(spin @ spin - gm * a * (1 - e**2)) for spin in spins])
        path = solve_ivp(
            force, (0, 30), states[chosen], "DOP853", years[3:], rtol=1e-10, atol=1e-10
        )
        assert_allclose(path.y[0] + 1j * path.y[1], track[3:], atol=1e-3)
        tilt = np.arccos(-spins[chosen][2] / np.linalg.norm(spins[chosen]))
        assert np.rad2deg(tilt) == pytest.approx(inclination, abs=0.01)


@pytest.mark.filterwarnings("ignore:the orbits are too many")
def test_an_orbit_of_orbitize_fits_and_its_elements_are_in_the_range():
    # From calc_orbit of orbitize! 3.4.0: 12 au, e = 0.4, i = 130°, 1.5 solar masses, 20 pc.
    mjd = np.array([56000.0, 57000, 58200, 59100, 60500])
    ra = np.array([-643.476, -513.154, -293.114, -95.699, 220.571]) / 1000
    dec = np.array([-173.941, -303.154, -418.379, -460.957, -407.316]) / 1000
    epochs = nights([(ra + 1j * dec, 60)], mjd=mjd, shape=(81, 81))
    (row,) = combine_epochs(epochs, target(distance=20), MASS, seed=0).objects.itertuples()
    assert (row.kind, row.n_seen) == ("companion", 5)
    assert row.chi2_orbit < 2
    assert 8 < row.sma_low < 12 < row.sma_high < 20
    assert 0.1 < row.ecc_low < 0.4 < row.ecc_high < 0.7
    assert 115 < row.inc_low < 130 < row.inc_high < 145


def test_a_background_stars_chi2_has_its_degrees_of_freedom(rng):
    years, drift, covariance = (MJD - MJD[0]) / 365.25, drifting(0), [[4e-6, 3e-6], [3e-6, 9e-6]]
    found = []
    for _ in range(1000):
        own = rng.normal(0, OWN_MOTION, 2) * years[:, None]
        places = 1 + drift + (own + rng.multivariate_normal([0, 0], covariance, 4)) @ [1, 1j]
        found.append(
            Background(years, drift).fit(np.arange(4), places, np.array([covariance] * 4))[0]
        )
    assert np.mean(found) == pytest.approx(6, abs=0.35)


def test_the_sampler_finds_a_narrow_gaussians_width_and_evidence(rng):
    found = explore(lambda cube: -np.sum((cube - 0.4) ** 2, axis=1) / 2 / 0.01**2, 4, rng)
    assert_allclose(found.samples.std(axis=0), 0.01, rtol=0.25)
    assert found.evidence == pytest.approx(2 * np.log(2 * np.pi * 0.01**2), abs=0.7)
    assert found.highest > -0.3


def test_the_drawn_maps_have_unit_variance(rng):
    found = drawn(MJD[0], [], rng, shape=(301, 301))
    assert found.residual_map[found.region].std() == pytest.approx(1, abs=0.03)
