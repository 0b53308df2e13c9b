"""The commands' flags. This imports nothing heavy, so ``--help`` is instant."""

import argparse
import re
from collections.abc import Callable, Sequence
from itertools import takewhile
from pathlib import Path
from typing import Any, NoReturn

from .._version import __version__

_METHODS = "stim, stim-median, snr, whitened or slimask"
_FIGURES = ("png", "pdf", "svg")
_PLSC = "arcseconds a pixel (default the headers')"
_NUMBER = re.compile(r"[+-]?\.?\d[\d.]*(e[+-]?\d+)?", re.IGNORECASE)
NUMBER_OR_UNIT = re.compile(rf"({_NUMBER.pattern})?\s*([uµμn]m|microns?|Angstrom|AA|m)?", re.I)
Add = Callable[..., None]


class UsageError(Exception):
    pass


class _Parser(argparse.ArgumentParser):
    def __init__(self, *names: Any, **options: Any) -> None:
        super().__init__(*names, **options)
        self._negative_number_matcher = re.compile(r"-\.?\d")  # -51:03:59 and -1e-3 are no flags

    def error(self, message: str) -> NoReturn:
        raise UsageError(f"{message}; see {self.prog} --help")


class _Leading(argparse.Action):
    """A flag that takes the words after it as far as they match its `pattern`. Others are files.

    If it has a `default_word`, that stands in when none matches. If it `takes_file`, its first word
    may be anything.
    """

    def __init__(
        self,
        *names: Any,
        pattern: re.Pattern[str],
        convert: Callable[[str], object] = str,
        takes_file: bool = False,
        default_word: str | None = None,
        **options: Any,
    ) -> None:
        super().__init__(*names, **options)
        self.pattern, self.convert = pattern, convert
        self.takes_file, self.default_word = takes_file, default_word

    def __call__(
        self,
        parser: argparse.ArgumentParser,
        namespace: argparse.Namespace,
        given: str | Sequence[str] | None,
        option_string: str | None = None,
    ) -> None:
        words = [given] if isinstance(given, str) else list(given or ())
        own = list(takewhile(self.pattern.fullmatch, words)) or words[: self.takes_file]
        try:
            if not own and self.nargs == "+":
                raise ValueError(f"{words[0]!r} is not a number")
            taken = [self.convert(word) for word in own]
        except ValueError as error:
            raise argparse.ArgumentError(self, str(error)) from None
        setattr(
            namespace, self.dest, [*taken, self.default_word][0] if self.default_word else taken
        )
        namespace.other_words = [*getattr(namespace, "other_words", ()), *words[len(own) :]]


_FLOATS: dict[str, Any] = {"action": _Leading, "pattern": _NUMBER, "convert": float, "nargs": "+"}
_NUMBERS_OR_FILE: dict[str, Any] = {
    "action": _Leading,
    "pattern": NUMBER_OR_UNIT,
    "takes_file": True,
    "nargs": "+",
}


def parse(argv: Sequence[str]) -> argparse.Namespace:
    """Files may stand before, between and after the flags."""
    parser = build_parser()
    arguments, rest = parser.parse_known_args(argv)
    rest += vars(arguments).pop("other_words", [])
    if rest and ("files" not in arguments or any(word.startswith("-") for word in rest)):
        parser.error(f"unrecognized arguments: {' '.join(rest)}")
    if "files" in arguments:
        arguments.files = [Path(word) for word in sorted(arguments.files + rest, key=argv.index)]
        if not arguments.files:
            parser.error(f"{arguments.command} needs files or folders to read")
    return arguments


def build_parser() -> argparse.ArgumentParser:
    about = "Find companions in an ADI sequence with STIM detection maps."
    parser = _Parser(prog="vip-stim", description=about, allow_abbrev=False)
    parser.add_argument("--version", action="version", version=f"vip-stim {__version__}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")

    def command(name: str, summary: str, *groups: Callable[[Add], None]) -> Add:
        sub = commands.add_parser(name, help=summary, description=summary, allow_abbrev=False)

        def add(flags: str, text: str, **options: Any) -> None:
            """`flags` are the spellings, then what stands for the value: ``--seed N``."""
            *names, last = flags.split()
            if names:
                options["metavar"] = (
                    tuple(last.split(",")) if "," in last else last.replace("_", " ")
                )
            sub.add_argument(*(names or [last]), help=text, **options)

        add("--out DIR", "folder for the results", type=Path, required=True)
        add("--overwrite", "replace earlier results there", action="store_true")
        add("--quiet", "print only warnings and errors", action="store_true")
        add(
            "--figure-format FORMAT",
            "png (the default), pdf or svg",
            choices=_FIGURES,
            default="png",
        )
        for group in groups:
            group(add)
        return add

    whole = _data, _fap, _photometry, _smear, _calibrations, _seed
    command(
        "run", "search, measure and make a contrast curve, with the whitened map", _cube, *whole
    )

    add = command("survey", "do run for each star, and gather the results", *whole)
    add("files FOLDER", "one for each star; or a .csv table with a row for each", nargs="*")
    add("--angles NAME", "the file of angles in each folder, if the headers have none")
    text = "an evolutionary grid, for masses; the table then needs distance, age and star_mag"
    add("--isochrone FILE", text, type=Path)
    add("--band NAME", "the grid's name for the filter")
    add("--zero-point JY", "of that band, in the place of star_mag and starphot", type=float)

    command("epochs", "tell companions from background stars, and add the nights up", _epochs)

    add = command("demo", "find three companions in a simulated sequence")
    _method(add)
    _fap(add)
    add("--seed N", "of the simulation (default 0)", type=int, default=0)

    text = "list a cube's candidates, with maps and a figure"
    add = command("detect", text, _cube, *whole, _method, _subtraction)
    text = "also fit each point source's position and flux, with errors, and remove it"
    add("--measure", text, action="store_true")

    add = command("disk", "image a disk, and the planets in it", _cube, _data, _photometry, _smear)
    add("--fap P", "chance of any false emission (default 0.01)", type=float, default=0.01)
    add("--strength S", "of the prior, from 0.5 to 10 (default 1)", type=float, default=1.0)
    add("--fit", "also fit an inclined ring, and give its geometry", action="store_true")
    add("--plsc P", _PLSC, type=float)

    add = command(
        "roc",
        "compare methods on injected companions",
        _cube,
        _data,
        _subtraction,
        _injections,
        _photometry,
    )
    add("--seed N", "repeats a run; the .json file records the one used", type=int)
    add("--rad-dists R", "separation in pixels, or a range's two ends", required=True, **_FLOATS)
    text = "flux in a one-FWHM aperture (contrast with --starphot), or a range's two ends"
    add("--flevel F", text, required=True, **_FLOATS)
    text = f"any of {_METHODS} (default stim snr)"
    add("--methods --method NAME", text, nargs="+", default=["stim", "snr"])
    text = "negate the angles, which smears real sources (done by default)"
    add("--opposite-angles", text, action=argparse.BooleanOptionalAction, default=True)

    text = "measure detection limits"
    add = command("completeness", text, _cube, *whole, _method, _subtraction, _injections)
    add("--rad-dists R", "separations in pixels (default every FWHM)", **_FLOATS)
    text = "first take out the companions at these pixels (default those of a whitened search)"
    add("--remove X_Y", text, **_FLOATS | {"nargs": "*"})
    add("--no-remove", "leave real companions in", dest="remove", action="store_const", const=False)
    add("--completeness C", "fraction to detect (default 0.95)", type=float, default=0.95)
    return parser


def _cube(add: Add) -> None:
    text = (
        "CUBE [ANGLES]. The cube is a FITS or .npy file, a folder, a pattern or several files; "
        "the angles are FITS, .npy, text or CSV, in degrees, one a frame"
    )
    add("files FILE", text, nargs="*")


def _data(add: Add) -> None:
    add("--angle-key KEY", "in place of ANGLES: their header keyword, or wcs")
    add("--angle-offset DEG", "added to every angle", type=float, default=0)
    add("--angle-sign SIGN", "-1 negates the angles first", type=int, choices=(1, -1))
    text = "reverse the frames' x (if alone) or y; by default x if the WCS is mirrored"
    axes = re.compile("x|y|none")
    add("--flip x|y|none", text, action=_Leading, pattern=axes, default_word="x", nargs="?")
    text = "reference frames: a file, a folder or a quoted pattern; may be repeated (default the "
    add("--ref FILE", text + "files marked IS_PSF)", type=Path, action="append")
    text = "read only the files with this header value, as FILTER=F444W; may be repeated"
    add("--select KEY=VALUE", text, action="append")
    add("--column NAME", "the angles' column, by name or by number from 1")
    add("--extension EXT", "the frames' FITS extension, by name or number, where it is unclear")
    text = "sum of the bits that mean bad in DQ and MASK extensions; 0 ignores them"
    add("--dq-bits N", text, type=int)
    add("--crop N", "read only N pixels a side about the star", type=int)
    text = "the star in the files, counted from 0, or auto (default the headers', or the middle)"
    place = re.compile(f"auto|{_NUMBER.pattern}")
    add("--cxy X_Y|auto", text, action=_Leading, pattern=place, nargs="+")
    add("--no-register", "do not shift frames that move", dest="register", action="store_false")
    text = "the date (default the headers'); with it, files that are days apart are joined"
    add("--epoch MJD", text, type=float)
    add(
        "--wavelengths W", "one a channel, or a file of them; a unit may follow", **_NUMBERS_OR_FILE
    )
    add(
        "--spectrum S",
        "the companion's flux in each channel, or a file of them",
        **_NUMBERS_OR_FILE,
    )
    add("--fwhm F", "PSF width in pixels, or one a channel", **_FLOATS)
    text = (
        "off-axis PSF (for a survey, its name in each folder); without --fwhm, its width is fitted"
    )
    add("--psf FILE", text, type=Path)
    text = "inner radius in pixels (default one FWHM), or an image, nonzero where to search"
    add("--mask R|FILE", text)
    add("--nproc N", "threads or processes (default all cores that memory allows)", type=int)


def _epochs(add: Add) -> None:
    add("files FOLDER", "what run wrote, one for each epoch; or orbitize!'s tables", nargs="*")
    add("--ra RA", "the star's ICRS right ascension: degrees, or hours as 05:47:17", required=True)
    add("--dec DEC", "its declination: degrees, or as -51:03:59", required=True)
    text = "its proper motion in mas a year, the first times cos(dec)"
    add("--pm RA,DEC", text, type=float, nargs=2, required=True)
    add("--distance PC", "its distance in parsecs", type=float)
    add("--parallax MAS", "in place of --distance", type=float)
    add("--star-mass M", "in solar masses", type=float, required=True)
    text = "chance of any false object, over all epochs and orbits (default 0.01)"
    add("--fap P", text, type=float, default=0.01)
    add("--same-star", "although the headers name it differently", action="store_true")
    add("--seed N", "of the orbits and the threshold (default 0)", type=int, default=0)


def _subtraction(add: Add) -> None:
    add("--algo NAME", "VIP's subtraction, such as median_sub (default pca)")
    text = "principal components (default 10; slimask combines several, whitened needs none)"
    add("--ncomp N", text, **_FLOATS | {"convert": number})
    add("--n-brightest N", "pixels of each map that slimask counts", type=int)


def _calibrations(add: Add) -> None:
    add("--plsc P", _PLSC, type=float)
    add("--cxy-error PX", "standard error of the star's position (default as measured)", type=float)
    add("--plsc-error P", "of the plate scale, in arcseconds a pixel", type=float)
    add("--north-error DEG", "of the direction of North", type=float)
    add("--starphot-error F", "of the star's flux, in its unit", type=float)


def _seed(add: Add) -> None:
    add("--seed N", "of the contrast curve's injections (default 0)", type=int, default=0)


def _method(add: Add) -> None:
    add("--method NAME", f"{_METHODS} (default whitened)", default="whitened")


def _fap(add: Add) -> None:
    text = "chance of any false candidate (default 0.01); 'none' for the paper's rule"
    add("--fap P", text, type=probability, default=0.01)


def _injections(add: Add) -> None:
    add(
        "--n-injections N",
        "injections, or positions on each circle (default 100)",
        type=int,
        default=100,
    )


def _photometry(add: Add) -> None:
    add("--starphot F", "the star's flux in a one-FWHM aperture", **_FLOATS)
    add("--psf-exposure S", "in place of --starphot: the PSF file's exposure time,", type=float)
    add("--cube-exposure S", "that of a frame,", type=float)
    add("--nd-factor F", "and how many times a neutral density dimmed the PSF", **_FLOATS)
    text = "the coronagraph's throughput: a map like a frame, or a table by separation"
    add("--transmission FILE", text, type=Path)


def _smear(add: Add) -> None:
    add(
        "--smear DEG",
        "degrees turned during each exposure: one, one a frame, or a file",
        **_NUMBERS_OR_FILE,
    )


def number(text: str) -> int | float:
    return int(text) if text.isdecimal() else float(text)


def probability(text: str) -> float | None:
    return None if text.lower() == "none" else float(text)
