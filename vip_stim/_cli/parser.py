"""The command's arguments. This imports nothing heavy, so that ``--help`` is instant."""

import argparse
import re
from collections.abc import Sequence
from itertools import pairwise
from pathlib import Path
from typing import NoReturn

from .._version import __version__

_METHODS = "stim, stim-median, snr, whitened or slimask"
_NUMBER_LISTS = ("--fwhm", "--ncomp", "--rad-dists", "--flevel", "--starphot")
_NUMBER = re.compile(r"[+-]?[\d.]+(e[+-]?\d+)?", re.IGNORECASE)


class UsageError(Exception):
    pass


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise UsageError(f"{message}; see {self.prog} --help")


def parse(argv: Sequence[str]) -> argparse.Namespace:
    """Flags with several numbers go last, or argparse would take the files after them too."""
    first: list[str] = []
    last: list[str] = []
    in_list = False
    for word in argv:
        in_list = word in _NUMBER_LISTS or (in_list and bool(_NUMBER.fullmatch(word)))
        (last if in_list else first).append(word)
    parser = build_parser()
    # A flag with no number stays, so that the error names what followed it.
    bare = any(a in _NUMBER_LISTS and not _NUMBER.fullmatch(b) for a, b in pairwise(argv))
    return parser.parse_args(argv if bare else first + last)


def build_parser() -> argparse.ArgumentParser:
    parser = _Parser(
        prog="vip-stim",
        description="Find companions in an ADI sequence with STIM detection maps.",
        allow_abbrev=False,
    )
    parser.add_argument("--version", action="version", version=f"vip-stim {__version__}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")

    def command(name: str, summary: str) -> argparse.ArgumentParser:
        sub = commands.add_parser(name, help=summary, description=summary, allow_abbrev=False)
        sub.add_argument(
            "--out", type=Path, required=True, metavar="DIR", help="folder for the results"
        )
        sub.add_argument("--overwrite", action="store_true", help="replace earlier results there")
        sub.add_argument("--quiet", action="store_true", help="print only warnings and errors")
        return sub

    demo = command("demo", "find three companions in a simulated sequence")
    _threshold(demo)
    demo.add_argument("--seed", type=int, default=0, help="of the simulation (default 0)")

    detect = command("detect", "list the candidates in a cube, with maps and a figure")
    _data(detect)
    _threshold(detect)

    roc = command("roc", "compare methods on injected companions")
    _data(roc)
    _injections(roc, "separation in pixels, or the two ends of a range")
    roc.add_argument(
        "--flevel",
        type=float,
        nargs="+",
        required=True,
        metavar="F",
        help="flux in a one-FWHM aperture (contrast with --starphot), or the two ends of a range",
    )
    roc.add_argument(
        "--methods",
        "--method",
        nargs="+",
        default=["stim", "snr"],
        metavar="NAME",
        help=f"any of {_METHODS} (default stim snr)",
    )
    roc.add_argument(
        "--opposite-angles",
        action=argparse.BooleanOptionalAction,
        default=True,
        help="negate the angles, which smears real sources (done by default)",
    )

    limits = command("completeness", "measure detection limits by injection")
    _data(limits)
    _threshold(limits)
    _injections(limits, "separations in pixels")
    limits.add_argument(
        "--completeness",
        type=float,
        default=0.95,
        metavar="C",
        help="fraction to detect (default 0.95)",
    )
    for sub in (detect, limits):
        sub.add_argument("--plsc", type=float, metavar="P", help="arcseconds a pixel")
    return parser


def _data(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add(
        "cube",
        type=Path,
        metavar="CUBE",
        help="FITS or .npy: (time, y, x) or (channel, time, y, x)",
    )
    add("angles", type=Path, metavar="ANGLES", help="FITS, .npy, text or CSV: degrees, one a frame")
    add("--column", metavar="NAME", help="the angles' column, by name or by number from 1")
    add("--fwhm", type=float, nargs="+", metavar="F", help="PSF width in pixels, or one a channel")
    add(
        "--psf", type=Path, metavar="FILE", help="off-axis PSF; without --fwhm, its width is fitted"
    )
    add("--algo", metavar="NAME", help="VIP's subtraction, such as median_sub (default pca)")
    add(
        "--ncomp",
        type=number,
        nargs="+",
        metavar="N",
        help="principal components (default 10; whitened and slimask combine several)",
    )
    add(
        "--mask",
        metavar="R|FILE",
        help="inner radius in pixels (default one FWHM), or an image, nonzero where to search",
    )
    add("--n-brightest", type=int, metavar="N", help="pixels of each map that slimask counts")
    add("--nproc", type=int, default=1, metavar="N", help="threads or processes (default 1)")


def _threshold(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--method", default="stim", metavar="NAME", help=f"{_METHODS} (default stim)"
    )
    parser.add_argument(
        "--fap",
        type=probability,
        default=0.01,
        metavar="P",
        help="chance of any false candidate (default 0.01); 'none' for the paper's rule",
    )


def _injections(parser: argparse.ArgumentParser, separations: str) -> None:
    add = parser.add_argument
    add("--rad-dists", type=float, nargs="+", required=True, metavar="R", help=separations)
    add(
        "--n-injections",
        type=int,
        default=100,
        metavar="N",
        help="companions to inject (default 100)",
    )
    add(
        "--starphot",
        type=float,
        nargs="+",
        metavar="F",
        help="the star's flux in a one-FWHM aperture",
    )
    add(
        "--transmission",
        type=Path,
        metavar="FILE",
        help="FITS or .npy of two rows: separations in pixels, and the coronagraph's throughput",
    )
    add("--seed", type=int, help="repeats a run; the .json file records the one used")


def number(text: str) -> int | float:
    return int(text) if text.isdecimal() else float(text)


def probability(text: str) -> float | None:
    return None if text.lower() == "none" else float(text)
