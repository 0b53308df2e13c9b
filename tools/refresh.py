"""Redraw the manual's figures, and rerun the notebooks that are named, or all."""

import os
import sys
import tempfile
from pathlib import Path

import nbformat
import numpy as np
from matplotlib.figure import Figure
from nbclient import NotebookClient

import vip_stim
from vip_stim._detection.frame import cropped
from vip_stim._model.solution import Solution

ROOT = Path(__file__).parents[1]
FRAME = 45


def overview(data, disk: vip_stim.DiskResult) -> Figure:
    """Two planets and a disk. Only the JWST frames and Keck's are known to have North up."""
    obs = vip_stim.Observation(data.cube, data.angle_list, data.fwhm, data.psf_template)
    keck = vip_stim.Observation.read(Path(os.environ["VIP_STIM_DATA"], "kappa_and"), crop=241)
    images = {
        "β Pic b, NACO": (obs.detect().detection_map, data.plsc, "S/N", -2, 10),
        "κ And b, NIRC2": (keck.detect().detection_map, keck.plsc, "S/N", -2, 10),
        "AU Mic, NIRCam": (disk.frame[80:241, 80:241], disk.parameters["plsc"], "MJy/sr", -0.5, 6),
    }
    figure = Figure((11, 3.2), layout="constrained")
    for axes, (title, panel) in zip(figure.subplots(1, 3), images.items(), strict=True):
        image, plsc, label, low, high = panel
        extent = (-len(image) / 2 * plsc, len(image) / 2 * plsc) * 2
        shown = axes.imshow(np.nan_to_num(image), "magma", origin="lower", extent=extent)
        shown.set_clim(low, high)
        axes.plot(0, 0, "w+")
        axes.set(title=title, xlabel="x (arcsec)", ylabel="y (arcsec)")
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
        "detection_map": found.whitened,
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
    steps(data).savefig(ROOT / "docs/model.png", dpi=90)
    if folder := os.environ.get("WEBB_DATA"):
        obs = vip_stim.Observation.read(Path(folder, "aumic"), select={"FILTER": "F444W"})
        (disk := obs.image_disk()).plot().savefig(ROOT / "docs/disk.png", dpi=70)
        overview(data, disk).savefig(ROOT / "docs/overview.png", dpi=80)
    for path in map(Path, sys.argv[1:] or sorted(ROOT.glob("notebooks/*.ipynb"))):
        rerun(path)


if __name__ == "__main__":
    main()
