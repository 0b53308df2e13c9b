"""What wavelengths add to simulations: depth beside VIP's mSDI, false alarms and fluxes."""

import argparse
import warnings

import numpy as np

from vip_stim import AngleWarning, inject_companions, measure_companions, snr_map, stim_detect
from vip_stim.datasets import simulate_adi

from .common import print_table, rate, timed

EIGHT, IRDIS = np.linspace(1, 1.6, 8), np.array([1.593, 1.667])
METHANE = np.array([0.5, 0.9, 0.3, 1, 0.9, 0.05, 0.5, 0.1]) / 0.53
# 20 frames of 81×81 through 20°, but for what each family changes.
FAMILIES = {
    "8 channels": {"wavelengths": EIGHT},
    "2 close channels": {"wavelengths": IRDIS},
    "4 channels, 8 frames": {"wavelengths": EIGHT[::2], "n_frames": 8},
    "4 channels, 80°, bright sky": {"wavelengths": EIGHT[::2], "rotation": 80, "background": 1e4},
}
RADIUS, FLUX = 20, 30


def sequence(seed, **changes):
    return simulate_adi(**{"n_frames": 20, "size": 81, "rotation": 20, **changes}, seed=seed)


def with_planet(data, flux, seed):
    arguments = data.psf_template, data.angle_list, flux, RADIUS, 137.5 * seed
    cube, table = inject_companions(data.cube, *arguments, fwhm=data.fwhm)
    return cube, table.iloc[0]


def detection(data, cube, **options):
    arguments = cube, data.angle_list, data.fwhm, data.psf_template
    return stim_detect(*arguments, verbose=False, **options)


def double_pass(data, cube):
    from vip_hci.psfsub import pca

    scales = data.wavelengths.max() / data.wavelengths
    options = {"adimsdi": "double", "ncomp": (1, 3), "imlib": "opencv", "imlib2": "opencv"}
    frame = pca(cube, data.angle_list, scale_list=scales, verbose=False, **options)
    return snr_map(frame, data.fwhm.mean())


def behind_msdi(method):
    def make(data, cube):
        options = {"scale_list": data.wavelengths.max() / data.wavelengths, "adimsdi": "single"}
        return detection(data, cube, method=method, algo_dict=options).detection_map

    return make


def whitened(**options):
    def make(data, cube):
        known = {"wavelengths": data.wavelengths, **options}
        return detection(data, cube, method="whitened", **known).detection_map

    return make


def margin_row(name, make, wavelengths, flux, seeds):
    """The planet over the highest false peak, from two FWHM outward."""
    margins, times = [], []
    for seed in seeds:
        data = sequence(seed, wavelengths=wavelengths)
        cube, planet = with_planet(data, flux, seed)
        image, seconds = timed(lambda _, data=data, cube=cube: make(data, cube))
        (y, x), fwhm = np.indices(image.shape), data.fwhm.mean()
        away, radius = np.hypot(x - planet.x, y - planet.y), np.hypot(x - 40, y - 40)
        false = image[(away > 1.5 * fwhm) & (radius > 2 * fwhm) & (radius < 40 - fwhm)].max()
        margins.append(image[away < fwhm / 2].max() / false)
        times.append(seconds)
    error = np.std(margins) / np.sqrt(len(margins) - 1)
    return name, f"{np.mean(margins):.2f} ± {error:.2f}", f"{np.median(times):.2g}"


def depth_rows(seeds):
    for name, *arguments in (
        ("8 channels: whitened, with wavelengths", whitened(), EIGHT, FLUX),
        ("whitened, without", whitened(wavelengths=None), EIGHT, FLUX),
        ("STIM behind single-pass mSDI", behind_msdi("stim"), EIGHT, FLUX),
        ("S/N behind double-pass mSDI", double_pass, EIGHT, FLUX),
        ("Twice as bright: whitened, with wavelengths", whitened(), EIGHT, 2 * FLUX),
        ("STIM behind single-pass mSDI", behind_msdi("stim"), EIGHT, 2 * FLUX),
        ("2 close channels: with wavelengths", whitened(), IRDIS, 3 * FLUX),
        ("without", whitened(wavelengths=None), IRDIS, 3 * FLUX),
        ("Methane planet: its spectrum", whitened(spectrum=METHANE), EIGHT, FLUX * METHANE),
        ("a flat spectrum", whitened(), EIGHT, FLUX * METHANE),
        ("Flat planet: the methane spectrum", whitened(spectrum=METHANE), EIGHT, FLUX),
    ):
        yield margin_row(name, *arguments, seeds)


def false_alarm_row(family, seeds):
    chances = []
    for seed in seeds:
        data = sequence(seed, **FAMILIES[family])
        found = detection(data, data.cube, method="whitened", wavelengths=data.wavelengths, fap=0.1)
        chances.append(min(found.candidates.fap, default=1))
    return family, *(rate(np.less(chances, level), 1) for level in (0.1, 0.01))


def flux_row(seeds):
    rows = []
    for seed in seeds:
        data = sequence(seed, wavelengths=EIGHT)
        cube, planet = with_planet(data, 200 * METHANE, seed)
        arguments = cube, data.angle_list, data.psf_template, data.fwhm, [(planet.x, planet.y)]
        table = measure_companions(*arguments, wavelengths=EIGHT, verbose=False).spectra
        rows.append([table.flevel - 200 * METHANE, table.flevel_error])
    misses, errors = np.swapaxes(rows, 0, 1)
    bias = misses.mean(axis=1) / 2
    return f"{bias.mean():.1f} ± {bias.std() / np.sqrt(len(bias)):.1f}", rate(
        (np.abs(misses) < errors).ravel()
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cubes", type=int, default=10, help="for the depth")
    parser.add_argument("--trials", type=int, default=200, help="for the false alarms")
    parser.add_argument("--first-seed", type=int, default=10_000)
    options = parser.parse_args()
    warnings.simplefilter("ignore", AngleWarning)
    first = options.first_seed
    print_table(("Search", "Margin", "Seconds"), depth_rows(range(first, first + options.cubes)))
    header = "Bias, % of the mean flux", "Channels within one error"
    print_table(header, [flux_row(range(first, first + 3 * options.cubes))])
    rows = (false_alarm_row(family, range(first, first + options.trials)) for family in FAMILIES)
    print_table(("Family", "Nominal 10%", "Nominal 1%"), rows)


if __name__ == "__main__":
    main()
