"""Is a bright companion one candidate, at its place, and is a faint one beside it kept?"""

import warnings

import numpy as np

from vip_stim import StimWarning, inject_companions, stim_detect
from vip_stim.datasets import load_betapic, simulate_adi

from . import faint
from .common import print_table, rate

TRIALS = 100


def trial(kind, seed, method):
    rng = np.random.default_rng(seed)
    data = (
        load_betapic(planet_free=True) if kind == "real" else simulate_adi(61, fwhm=4.8, seed=rng)
    )
    cube, angles, places = data.cube, data.angle_list * (-1) ** seed, []
    theta = rng.uniform(0, 360)
    # Times the faint flux of that separation: the bright one first, then its neighbour.
    for boost, turn in ((10 ** rng.uniform(1, 2.5), 0), (5, rng.uniform(90, 270))):
        separation = rng.uniform(4, 8)
        flux = boost * np.exp(np.interp(separation, faint.SEPARATIONS, np.log(faint.FLUXES[kind])))
        cube, table = inject_companions(
            cube,
            data.psf_template,
            angles,
            flux,
            separation * data.fwhm,
            theta + turn,
            fwhm=data.fwhm,
        )
        places.append(complex(table.x[0], table.y[0]))
    result = stim_detect(cube, angles, data.fwhm, data.psf_template, method=method, verbose=False)
    found = (result.candidates.x + 1j * result.candidates.y).to_numpy()
    errors = np.abs(found[:, None] - places)
    bright, neighbour = errors.min(axis=0, initial=np.inf)
    return bright < 1, neighbour < data.fwhm / 2, (errors.min(axis=1) > data.fwhm / 2).any()


def main():
    warnings.simplefilter("ignore", StimWarning)
    rows = (
        (
            kind,
            method,
            *map(rate, np.transpose([trial(kind, 1000 + n, method) for n in range(TRIALS)])),
        )
        for kind in faint.FLUXES
        for method in ("stim", "whitened")
    )
    header = "Cube", "Method", "Bright one within 1 px", "Neighbour found", "Any extra row"
    print_table(header, rows)


if __name__ == "__main__":
    main()
