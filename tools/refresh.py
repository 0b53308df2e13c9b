"""Redraw the manual's figures, and rerun the notebooks that are named, or all."""

import os
import sys
import tempfile
from pathlib import Path

import astropy.units as u
import nbformat
import numpy as np
from astropy.coordinates import SkyCoord
from matplotlib.figure import Figure
from nbclient import NotebookClient
from scipy import signal

import vip_stim
from vip_stim._detection.frame import cropped
from vip_stim._model.solution import Solution

ROOT = Path(__file__).parents[1]
FRAME = 45


def ring_image() -> np.ndarray:
    """Of an inclined ring that is added to the planet-free β Pic cube."""
    data = vip_stim.datasets.load_betapic(planet_free=True)
    y, x = np.indices(data.cube.shape[1:]) - 50
    sky = (x + 1j * y) * np.exp(-1j * np.deg2rad(30))
    radius = np.hypot(sky.real, sky.imag / np.cos(np.deg2rad(60)))
    ring = signal.fftconvolve(np.exp(-(((radius - 32) / 2) ** 2) / 2), data.psf_template, "same")
    frames = np.broadcast_to(40 * ring / ring.max(), data.cube.shape)
    cube = data.cube + vip_stim.derotate(frames, -data.angle_list)
    obs = vip_stim.Observation(cube, data.angle_list, data.fwhm, data.psf_template)
    return obs.image_disk(verbose=False).image


def orbit_stack(plsc: float) -> vip_stim.EpochsResult:
    """Four simulated nights of a faint planet on a circular orbit."""
    au, distance, mass, nights = 19, 25, 1.4, []
    for seed, years in enumerate((0, 1.3, 2.4, 4), 4):
        theta = 200 + 360 * years * np.sqrt(mass / au**3)
        planet = au / distance / plsc, theta, 27
        data = vip_stim.datasets.simulate_adi(40, 101, companions=[planet], seed=seed)
        facts = data.cube, data.angle_list, data.fwhm, data.psf_template
        nights.append(vip_stim.Observation(*facts, plsc=plsc, epoch=59100 + 365.25 * years))
    motion = {"pm_ra_cosdec": 60 * u.mas / u.yr, "pm_dec": -110 * u.mas / u.yr}
    star = SkyCoord(0 * u.deg, 0 * u.deg, distance=distance * u.pc, **motion)
    return vip_stim.combine_epochs(nights, star, mass, seed=0)


def overview(data) -> Figure:
    """A planet, a disk and a stack along orbits."""
    obs = vip_stim.Observation(data.cube, data.angle_list, data.fwhm, data.psf_template)
    planet, stack = obs.detect(verbose=False).detection_map, orbit_stack(data.plsc)
    images = {
        "β Pic b": (planet, data.plsc, "S/N", 0, 10),
        "A ring added to β Pic": (ring_image(), data.plsc, "flux a pixel", 0, 40),
        "Four simulated nights": (
            (stack.stacked_map, stack.parameters["plsc"], "S/N along the best orbit", 3, 7)
        ),
    }
    figure = Figure((11, 3.2), layout="constrained")
    for axes, (title, panel) in zip(figure.subplots(1, 3), images.items(), strict=True):
        image, plsc, label, low, high = panel
        extent = (-len(image) / 2 * plsc, len(image) / 2 * plsc) * 2
        shown = axes.imshow(np.nan_to_num(image), "magma", origin="lower", extent=extent)
        shown.set_clim(low, high)
        axes.plot(0, 0, "w+")
        axes.set(title=title, xlabel="x (arcsec)", ylabel="y (arcsec)")
        axes.set(xticks=(-1, 0, 1), yticks=(-1, 0, 1))
        figure.colorbar(shown, label=label, extend="max")
    return figure


def steps(data) -> Figure:
    """One frame after each factor of equation 4, and then the maps."""
    obs = vip_stim.Observation(data.cube, data.angle_list, data.fwhm, data.psf_template)
    found = obs._search()
    first = Solution(found.solution.stack, found.sky)
    covariance, frame = first.noise, first.stack.frames[0, FRAME]
    whitened, solved = (
        z[0, FRAME][covariance.grid.rank] for z in (covariance.z, covariance.weighted(covariance.z))
    )
    frames = {
        "d: one frame (cube root)": np.cbrt(data.cube[FRAME]),
        "M: less the mean frame": frame,
        "W: over each pixel's σ": frame * covariance.W[0],
        "S and V: whitened in space": whitened,
        "Q: whitened in time": solved,
    }
    maps = {
        "the first map, b / σ": cropped(first, first.likelihood.direct),
        "residual_map": found.residual,
        "detection_map": found.direct,
    }
    figure = Figure((12, 6), layout="constrained")
    panels = figure.subplots(2, 4, sharex=True, sharey=True)
    for axes, (title, image) in zip(panels.flat, (frames | maps).items(), strict=True):
        reach = 8 if title in maps else np.quantile(np.abs(image), 0.998)
        shown = axes.imshow(image, "RdBu_r", origin="lower", extent=(-0.5, 100.5) * 2)
        shown.set_clim(-reach, reach)
        axes.set(title=title, xlabel="x (px)", ylabel="y (px)")
        axes.label_outer()
    label = "the maps, in σ; each frame has its own scale"
    figure.colorbar(shown, ax=panels, label=label, extend="both", shrink=0.8)
    return figure


def rerun(path: Path) -> None:
    notebook = nbformat.read(path, 4)
    with tempfile.TemporaryDirectory() as folder:
        NotebookClient(
            notebook, record_timing=False, resources={"metadata": {"path": folder}}
        ).execute()
    for cell in (cell for cell in notebook.cells if cell.cell_type == "code"):
        cell.outputs = [output for output in cell.outputs if output.get("name") != "stderr"]
    nbformat.write(notebook, path)


def main() -> None:
    os.environ.pop("MPLBACKEND", None)
    data = vip_stim.datasets.load_betapic()
    overview(data).savefig(ROOT / "docs/overview.png", dpi=80)
    steps(data).savefig(ROOT / "docs/model.png", dpi=90)
    if folder := os.environ.get("WEBB_DATA"):
        obs = vip_stim.Observation.read(Path(folder, "aumic"), select={"FILTER": "F444W"})
        obs.image_disk().plot().savefig(ROOT / "docs/disk.png", dpi=70)
    for path in map(Path, sys.argv[1:] or sorted(ROOT.glob("notebooks/*.ipynb"))):
        rerun(path)


if __name__ == "__main__":
    main()
