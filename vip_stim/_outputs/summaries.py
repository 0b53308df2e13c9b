"""What ``verbose=True`` prints."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from .._inputs.angles import unwrapped
from .._inputs.files.contents import few

_LEAST_FAP = 1e-6
_CALIBRATIONS = "cxy_error", "plsc_error", "north_error", "starphot_error"


def rule(fap: float | None) -> str:
    return "the paper's rule" if fap is None else f"false-alarm probability {fap:g}"


def size(cube: Any) -> str:
    *channels, frames, ny, nx = np.shape(cube)
    count = f"{frames} frame{'s' * (frames != 1)} of {ny}×{nx}"
    return count + "".join(f" in {n} channels" for n in channels)


def sequence(data: Any, passed_over: Mapping[str, list[Path]]) -> str:
    """What `read_sequence` read, and where each fact came from."""
    inputs, angles, sources = data.inputs, data.angle_list, data.inputs["sources"]
    lines = [f"Read {size(data.cube)} from {_names(inputs['files'])}"]
    if inputs["ref"]:
        lines.append(f"References: {size(data.cube_ref)} from {_names(inputs['ref'])}")
    for reason, paths in passed_over.items():
        lines.append(f"Passed over {few([p.name for p in paths])}" + f" ({reason})" * bool(reason))
    if inputs["crop"]:
        lines.append("Cropped about the star from {}×{}".format(*inputs["frame_shape"]))
    if inputs["flip"]:
        lines.append(f"Flipped the frames in {inputs['flip']}, to undo a mirror")
    if flagged := inputs["n_flagged"]:
        share = 100 * flagged / data.cube.size
        lines.append(f"Left out {flagged} flagged pixel(s), {share:.2g}% of all")
    lines.append(
        "Angles"
        + (f" from {sources['angles']}" if "angles" in sources else "")
        + ", negated" * (inputs["angle_sign"] < 0)
        + (f", with {inputs['angle_offset']:+g}°" if inputs["angle_offset"] else "")
        + f": {angles[0]:.2f}° to {angles[-1]:.2f}°, {np.ptp(unwrapped(angles)):.2f}° of rotation"
    )
    if "cxy" in sources:
        lines.append("Star at x={:.2f}, y={:.2f} from {}".format(*inputs["cxy"], sources["cxy"]))
    if "plsc" in sources:
        lines.append(f"Plate scale from {sources['plsc']}: {data.plsc:.5g} arcsec a pixel")
    if "wavelengths" in sources:
        span = "{:.4g} to {:.4g} µm".format(*data.wavelengths[[0, -1]])
        lines.append(f"Wavelengths from {sources['wavelengths']}: {span}")
    if "epoch" in sources:
        lines.append(f"Epoch from {sources['epoch']}: MJD {data.epoch:.3f}")
    if "fwhm" in sources:
        lines.append(f"FWHM fitted to the PSF: {np.mean(data.fwhm):.2f} px")
    return "\n".join(lines)


def _names(files: list[str]) -> str:
    names = [Path(file).name for file in files]
    names = files if len(set(names)) < len(names) else names
    text = ", ".join(names if len(names) <= 10 else [*names[:3], "…", names[-1]])
    return f"{len(names)} files, in this order: {text}" if len(names) > 1 else text


def detection(
    candidates: pd.DataFrame,
    side_lobes: pd.DataFrame,
    threshold: float,
    settings: Mapping[str, Any],
) -> str:
    count, method, fap = len(candidates), settings["method"], settings["fap"]
    lines = [
        f"{count or 'No'} candidate{'s' * (count > 1)} above the {method} threshold of "
        f"{threshold:.3g} ({rule(fap)})"
    ]
    if fap is None:
        lines.append("Half of all planet-free maps pass that rule.")
    if count and settings.get("inverse_map") == "held-out reference":
        lines.append(
            "With so little rotation, a speckle that no reference has looks like a planet."
        )
    if method == "slimask":
        lines.append("For SLIMask, false-alarm probabilities are upper limits.")
    if count:
        # Far beyond the tested range, the digits would claim more than is known.
        chances = [
            f"{p:.1e}" if not p < _LEAST_FAP else f"<{_LEAST_FAP:g}" for p in candidates["fap"]
        ]
        shown = candidates.assign(fap=chances).drop(columns="candidate", errors="ignore")
        lines.append(_text(shown, ".2f", True, separation_arcsec=".3f", value=".3g"))
    if extended := sum(candidates.get("extended", ())):
        lines.append(
            f"Extended, as a disk or a halo is and a planet is not: {extended} of {count}."
        )
    if (
        settings["n_channels"] > 1
        and settings.get("wavelengths") is None
        and "scale_list" not in settings["algo_dict"]
    ):
        lines.append(
            "With wavelengths, method='whitened' would also use the way speckles move from "
            "channel to channel, and go deeper."
        )
    if len(side_lobes):
        lines.append(
            f"{len(side_lobes)} more peak(s) are taken for side lobes of a brighter source."
        )
    return "\n".join(lines)


def measurement(companions: pd.DataFrame, settings: Mapping[str, Any]) -> str:
    if companions.empty:
        return "No candidate to measure"
    companions = companions.set_axis(list(companions.get("candidate", companions.index)))
    formats = {"x": ".2f", "y": ".2f", "separation": ".2f", "separation_arcsec": ".4f"}
    formats |= {"position_angle": ".2f", "flevel": ".4g", "contrast": ".2e", "delta_mag": ".2f"}
    table = pd.DataFrame(index=companions.index)
    for name in (name for name in formats if name in companions):
        style = formats[name]
        of_error = style if style.endswith("f") else ".2g" if name == "flevel" else ".1e"
        table[name] = [
            ""
            if pd.isna(value)
            else f"{value:{style}}" + f" ± {error:{of_error}}" * pd.notna(error)
            for value, error in companions[[name, f"{name}_error"]].to_numpy()
        ]
    table["status"] = companions["status"]
    lines = [table.to_string()]
    if "contrast" not in companions:
        lines.append(
            "flevel is in the cube's units, in a one-FWHM aperture; starphot gives contrasts."
        )
    if settings.get("psf_template") == "Gaussian":
        lines.append(
            "With no psf_template, each source's own image was fitted; its flux can be off by "
            "about 15%, beyond its stated error."
        )
    for index, row in companions[companions["status"] == "measured"].iterrows():
        lines.append(f"What dominates row {index}'s errors: {_budget(row, settings)}.")
    if lacking := [name for name in _CALIBRATIONS if not settings.get(name)]:
        lines.append(f"Errors are 1σ. Not given, and so left out of them: {', '.join(lacking)}.")
    return "\n".join(lines)


def _budget(row: pd.Series, settings: Mapping[str, Any]) -> str:
    """Which term dominates each error. The speckles' is what the calibrations leave of it."""
    star, scale, north, flux = (settings.get(name, 0) for name in _CALIBRATIONS)
    plsc, separation = settings.get("plsc") or 1, row["separation"]
    parts = {
        "separation": {"cxy_error": star * plsc, "plsc_error": scale * separation},
        "position_angle": {"cxy_error": np.rad2deg(star / separation), "north_error": north},
        "flux": {
            "starphot_error": flux and flux * abs(row["contrast"]) / np.mean(settings["starphot"])
        },
    }
    totals = (
        row.get("separation_arcsec_error", row["separation_error"]),
        row["position_angle_error"],
        row.get("contrast_error", row["flevel_error"]),
    )
    found = []
    for (name, terms), total in zip(parts.items(), totals, strict=True):
        squares = {term: size**2 for term, size in terms.items()}
        squares = {"speckles": total**2 - sum(squares.values()), **squares}
        found.append(f"{max(squares, key=lambda term: squares[term])} in {name}")
    return ", ".join(found)


def roc(curves: pd.DataFrame, settings: Mapping[str, Any]) -> str:
    lines = [
        f"True-positive rate at zero false positives, over {settings['n_injections']} injections:"
    ]
    for name, curve in curves.groupby("method", sort=False):
        tpr, low, high = curve.loc[curve["mean_fp"] == 0, ["tpr", "tpr_low", "tpr_high"]].iloc[-1]
        lines.append(f"  {name:<12} {tpr:4.0%}  (95% interval {low:.0%} to {high:.0%})")
    return "\n".join(lines)


def completeness(
    limits: pd.DataFrame, companions: pd.DataFrame | None, settings: Mapping[str, Any]
) -> str:
    lines = []
    if companions is not None:
        lines += ["Removed first:", measurement(companions, {}), ""] if len(companions) else []
        lines += ["No companion to remove"] * companions.empty
    lines.append(
        f"{100 * settings['completeness']:g}% completeness with {settings['method']} "
        f"({rule(settings['fap'])}, seed {settings.get('seed')}), and 95% intervals:"
    )
    hidden = ["resolution_elements", "trials", "pooled"]
    hidden += ["flevel_low", "flevel_high", "flevel_5sigma"] * ("contrast" in limits)
    shown = limits.drop(columns=hidden, errors="ignore")
    lines.append(_text(shown, ".3g", separation=".1f", separation_arcsec=".3f", detected=".2f"))
    if any(limits.get("pooled", ())):
        lines.append(
            "detected is the share of test companions found at the limit, out of checks pooled "
            "from nearby separations. Expect it to scatter about the stated completeness."
        )
    if settings.get("psf_template") == "Gaussian":
        lines.append("With no psf_template, the injected companions are Gaussians.")
    if "contrast" not in limits:
        lines.append(
            "These are fluxes in the cube's units, not contrasts: those need starphot, the star's "
            "flux in a one-FWHM aperture."
        )
    return "\n".join(lines)


def _text(table: pd.DataFrame, default: str, index: bool = False, **formats: str) -> str:
    numeric = table.select_dtypes("number")
    formatters = {name: f"{{:{formats.get(name, default)}}}".format for name in numeric}
    return table.to_string(index=index, formatters=formatters)
