"""The paper's ROC experiment on β Pic, and its speed against the same loop of VIP calls."""

from vip_hci import fm, metrics, psfsub

import vip_stim
from vip_stim.datasets import load_betapic

from .common import print_table, rate, timed

# mas: the range of fluxes
CASES = {250: (600, 900), 375: (150, 300)}
METHODS = ("stim", "stim-median", "snr")


def run(data, mas, **options):
    arguments = data.cube, data.angle_list, data.psf_template, data.fwhm
    radius = mas / 1000 / data.plsc
    return vip_stim.roc_stim(*arguments, radius, CASES[mas], seed=0, verbose=False, **options)


def rate_rows(data):
    for ncomp in (4, 10):
        for mas in CASES:
            methods = (*METHODS, "whitened")
            table = run(data, mas, methods=methods, ncomp=dict.fromkeys(METHODS, ncomp)).injections
            groups = (table[table["method"] == method] for method in methods)
            yield ncomp, mas, *(rate(g["value"] > g["highest_false"].max()) for g in groups)


def main():
    data = load_betapic()
    psf = fm.normalize_psf(data.psf_template, data.fwhm, verbose=False)

    def vip_trial(number):
        angles = -data.angle_list
        cube = fm.cube_inject_companions(data.cube, psf, angles, 750, 9.2, theta=100 * number)
        options = {"ncomp": 4, "collapse": "mean", "nproc": 1, "verbose": False}
        frame, *_, derotated = psfsub.pca(cube, angles, full_output=True, **options)
        return metrics.stim_map(derotated), metrics.snrmap(frame, data.fwhm, nproc=1, verbose=False)

    _, ours = timed(lambda _: run(data, 250, ncomp=4))
    _, one = timed(vip_trial, 3)
    print(
        f"100 injections, STIM and S/N: {ours:.1f} s. VIP: {one:.1f} s each (the median of 3, "
        f"without scoring), so {100 * one:.0f} s. Ratio: {100 * one / ours:.0f}\n"
    )
    print_table(("ncomp", "mas", *METHODS, "whitened"), rate_rows(data))


if __name__ == "__main__":
    main()
