"""Results, back from the files that they were written to."""

import json
from collections.abc import Iterable, Mapping
from importlib import import_module
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from .._base.geometry import Array
from .._prepare import values
from .._version import __version__
from .contents import reading, scan, warn_of_checksums
from .tables import read_csv
from .writing import CARDS, FORMAT_VERSION

_SEQUENCES = {"tuple": tuple, "set": set}
# kind: its public class, and where each of its tables and images is. The record holds the rest.
_KINDS: dict[str, tuple[str, dict[str, str]]] = {
    "detect": (
        "DetectionResult",
        {
            "candidates": "stim.fits[CANDIDATES]",
            "side_lobes": "stim.fits[SIDE_LOBES]",
            "detection_map": "stim.fits[DETECTION]",
            "inverse_map": "stim.fits[INVERSE]",
            "frame": "stim.fits[FRAME]",
            "region": "stim.fits[REGION]",
            "flux_map": "stim.fits[FLUX]",
            "error_map": "stim.fits[ERROR]",
            "residual_map": "stim.fits[RESIDUAL]",
        },
    ),
    "measure": (
        "MeasurementResult",
        {
            "companions": "companions.csv",
            "spectra": "spectra.csv",
            "cube": "removed.fits",
            "frames": "removed.fits[FRAMES]",
            "maps": "removed.fits[MAPS]",
            "spectral_covariance": "removed.fits[COVARIANCE]",
        },
    ),
    "disk": (
        "DiskResult",
        {
            "image": "disk.fits[IMAGE]",
            "deconvolved": "disk.fits[DECONVOLVED]",
            "error_map": "disk.fits[ERROR]",
            "emission": "disk.fits[EMISSION]",
            "region": "disk.fits[REGION]",
            "model": "disk.fits[MODEL]",
            "companions": "disk_companions.csv",
        },
    ),
    "roc": ("ROCResult", {"curves": "roc_curves.csv", "injections": "roc_injections.csv"}),
    "completeness": (
        "CompletenessResult",
        {
            "limits": "completeness.csv",
            "companions": "completeness_companions.csv",
            "limit_map": "completeness.fits[FLEVEL]",
        },
    ),
    "epochs": (
        "EpochsResult",
        {
            "objects": "objects.csv",
            "positions": "positions.csv",
            "background_track": "background_track.csv",
            "cutouts": "epochs.fits",
            "stacked_map": "epochs.fits[STACKED]",
        },
    ),
}


def read_fields(path: Path, places: Mapping[str, str]) -> dict[str, Any]:
    """A result's attributes, from its record's file and the `places` of its tables and arrays.

    A place is a file beside the record's, as "limits.csv", "cube.fits" or "stim.fits[FRAME]".
    """
    record = _record(path)
    version = record.get("format_version") if isinstance(record, dict) else None
    if not isinstance(version, int) or version < 1:
        raise ValueError(f"{path} is not a result of vip-stim: it names no format version")
    if version > FORMAT_VERSION:
        raise ValueError(
            f"{path} is in format version {version}, and vip-stim {__version__} reads up to "
            f"version {FORMAT_VERSION}; upgrade vip-stim"
        )
    with reading(path):
        if version == 1:
            record = _upgraded(record, path)
        found = decode(record["values"], record["types"]["values"])
        found["parameters"] = decode(record["parameters"], record["types"]["parameters"])
        stored = {name: places[name] for name in (*record["tables"], *record["arrays"])}
    for name, place in stored.items():
        file_name, _, extension = place.rstrip("]").partition("[")
        file = path.with_name(file_name)
        if not file.is_file():
            raise FileNotFoundError(f"{file} is missing, and the result in {path.name} needs it")
        if name in record["tables"]:
            marks = record.get("landmarks", {}).get(name)
            found[name] = _table(file, extension, marks, **record["tables"][name])
            continue
        if file != path:
            warn_of_checksums([scan(file)])
        array = _data(file, extension)
        found[name] = array.astype(record["arrays"][name] or array.dtype.name, copy=False)
    if version == 1 and "injections" in found:
        found["tpr_at_zero_fp"] = {
            method: float((trials["value"] > trials["highest_false"].max()).mean())
            for method, trials in found["injections"].groupby("method", sort=False)
        }
    return found


def _record(path: Path) -> Any:
    from astropy.io import fits

    if path.suffix == ".json":
        with reading(path):
            return json.loads(path.read_bytes())
    warn_of_checksums([scan(path)])
    with reading(path):
        header = fits.getheader(path)
        if header.get("STIMFMT") in range(2, FORMAT_VERSION + 1):
            return json.loads(header["RECORD"])
        return {"format_version": header.get("STIMFMT"), "header": header}


def _data(path: Path, extension: str) -> Array:
    from astropy.io import fits

    with reading(path):
        return fits.getdata(path, *filter(None, [extension]), memmap=False)


def _table(path: Path, extension: str, marks: Any, **layout: Any) -> pd.DataFrame:
    if not extension:
        with reading(path):
            return read_csv(path, marks=marks, **layout)
    data, kinds = _data(path, extension), layout.get("columns", {})
    with reading(path):
        fields = {name: np.array(data[name]) for name in data.dtype.names or ()}
        table = pd.DataFrame({n: f.astype(f.dtype.newbyteorder("=")) for n, f in fields.items()})
        if layout and (len(table), list(table)) != (layout["rows"], list(kinds)):
            raise ValueError(f"its {extension} lacks rows or columns that it was written with")
        return table.astype(kinds)


def _upgraded(record: dict[str, Any], path: Path) -> dict[str, Any]:
    """Version 1 had no types, and of a detection only the header's cards."""
    values, arrays = {}, {}
    if header := record.get("header"):
        parameters = {name: _from_card(header[keyword]) for name, (keyword, _) in CARDS.items()}
        values = {"threshold": header["THRESH"], **{k: parameters[k] for k in ("method", "fap")}}
        arrays = {"detection_map": "", "inverse_map": "", "frame": "", "region": "bool"}
        tables = ["candidates", "side_lobes"]
    else:
        parameters = record["parameters"]
        tables = ["curves", "injections"] if path.stem == "roc" else ["limits"]
    for name in parameters.keys() & {"ncomp", "rad_dists", "flevel"}:
        parameters[name] = _as_tuples(parameters[name])
    return {
        "parameters": parameters,
        "values": values,
        "arrays": arrays,
        "tables": {name: {} for name in tables},
        "types": {"parameters": [], "values": []},
    }


def _from_card(value: Any) -> Any:
    if value == "none":
        return None
    return json.loads(value) if isinstance(value, str) and value.startswith(("[", "{")) else value


def _as_tuples(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _as_tuples(item) for key, item in value.items()}
    return tuple(value) if isinstance(value, list) else value


def decode(settings: dict[str, Any], types: Iterable[Any]) -> dict[str, Any]:
    """Undo `writing.encode`, in place. A place counts the items on the way down."""
    root = [settings]
    for place, kind in types:
        holder: Any = root
        key: Any = 0
        for index in place:
            holder = holder[key]
            key = list(holder)[index] if isinstance(holder, dict) else index
        holder[key] = _converted(holder[key], kind)
    return root[0]


def _converted(value: Any, kind: Mapping[str, Any]) -> Any:
    if "keys" in kind:
        keys = (tuple(key) if isinstance(key, list) else key for key in kind["keys"])
        return dict(zip(keys, value.values(), strict=True))
    if "type" in kind:
        return _SEQUENCES[kind["type"]](value)
    array = np.array(value, kind["dtype"])[()]
    if "unit" in kind:
        from astropy import units

        return units.Quantity(array, kind["unit"])
    return array


def read_result(folder: str | PathLike[str], *, kind: str | None = None) -> Any:
    """Read a result that its ``write`` method, or the command, saved.

    Parameters
    ----------
    folder : path
        The folder, or any one of the result's files.
    kind : {"detect", "measure", "disk", "roc", "completeness", "epochs"}, optional
        Which result, if the folder holds several.

    Returns
    -------
    DetectionResult, MeasurementResult or another result
        With the numbers and types that were written. Of an image or a cube among an
        algorithm's options, ``parameters`` has only the shape.
    """
    path = Path(folder).expanduser()
    if not path.exists():
        raise FileNotFoundError(f"{path} does not exist")
    kinds = _KINDS if kind is None else [values.choice(kind, "kind", _KINDS)]
    classes = {name: getattr(import_module("vip_stim"), _KINDS[name][0]) for name in kinds}
    if path.is_dir():
        found = [k for k, cls in classes.items() if (path / cls._record_file()).exists()]
    else:
        found = [k for k, cls in classes.items() if path.name in cls._names()]
    if not found:
        what = " ".join(filter(None, [kind, "result"]))
        names = ", ".join(cls._record_file() for cls in classes.values())
        raise FileNotFoundError(f"{path} holds no {what}, which is known by the name {names}")
    if len(found) > 1:
        raise ValueError(
            f"{path} holds several results ({', '.join(found)}); choose one with kind=, or give "
            "the path of one of its files"
        )
    cls, places = classes[found[0]], _KINDS[found[0]][1]
    record = (path if path.is_dir() else path.parent) / cls._record_file()
    return cls(**read_fields(record, places))
