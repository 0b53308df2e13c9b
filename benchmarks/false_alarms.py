"""How often planet-free sequences pass each method's threshold."""

import argparse
import warnings

import numpy as np
import pandas as pd
from joblib import Parallel, delayed

from vip_stim import AngleWarning
from vip_stim._jobs.options import Options
from vip_stim._jobs.pipeline import Pipeline
from vip_stim._maps.methods import METHODS
from vip_stim._significance.calibration import MapPair, calibrate

from .common import print_table, rate
from .families import FAMILIES, sequence

FIRST_SEED = 10_000  # the tail's shape was chosen on seeds below 200


def trial(family, seed):
    """`stim_detect`'s own steps, with the subtraction shared by all methods."""
    data = sequence(family, seed)
    arguments = data.cube, data.angle_list, data.fwhm, data.psf_template, Options(METHODS)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", AngleWarning)  # little rotation is one of the families
        pipeline = Pipeline.of(*arguments)
    reduction, setting, rows = pipeline.reduce(), pipeline.setting, []
    for method in METHODS:
        pair = MapPair.of(reduction, pipeline.choices[method])
        found = calibrate(pair, setting.region, setting.fwhm, setting.angles, None)
        highest = np.nanmax(pair.direct[setting.region])
        rows.append((family, method, found.fap(highest), highest > found.threshold))
    return rows


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--trials", type=int, default=500)
    parser.add_argument("--nproc", type=int, default=1)
    options = parser.parse_args()
    seeds = range(FIRST_SEED, FIRST_SEED + options.trials)
    found = Parallel(options.nproc)(delayed(trial)(f, seed) for f in FAMILIES for seed in seeds)
    rows = [row for rows in found for row in rows]
    table = pd.DataFrame(rows, columns=["family", "method", "fap", "paper"])

    def line(name, rows, levels):
        return name, *(rate(rows["fap"] < level, 2 if len(levels) > 2 else 1) for level in levels)

    for method, rows in table.groupby("method", sort=False):
        print(f"{method}: % of {options.trials} trials with a false alarm\n")
        groups = rows.groupby("family", sort=False)
        lines = [(*line(name, g, (0.1, 0.01)), rate(g["paper"])) for name, g in groups]
        print_table(("Family", "Nominal 10%", "Nominal 1%", "Paper's rule"), lines)
    pooled = [line(name, g, (0.1, 0.01, 0.001)) for name, g in table.groupby("method", sort=False)]
    print_table(("All families", "Nominal 10%", "Nominal 1%", "Nominal 0.1%"), pooled)


if __name__ == "__main__":
    main()
