"""What dims or blurs a companion in the frames, and so makes its flux or a limit wrong."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from .._base.geometry import Array, Shape, field, field_radius, ring_medians, separations, value_at
from .._base.messages import StimWarning, warn
from . import values
from .angles import count_distinct
from .cubes import Cube, spread_over

if TYPE_CHECKING:
    from .exposures import Exposures

_SMEARED = 0.5  # FWHM in one exposure, which costs about 5% of the peak
_CLOUDY = 0.1  # RMS change of the star's light, which biases a flux by about 3%
_UNSTEADY = 0.17  # the same, if halo and speckles disagree; on a clear night β Pic has 0.14
_SAMPLE = 64  # frames


@dataclass(frozen=True)
class Transmission:
    """With neither a table nor a map, all light passes."""

    table: Array | None = (
        None  # (1 + k, n): separations, and the throughput in all channels or each
    )
    image: Array | None = None  # (y, x), like a frame
    star: complex = 0j  # its place in `image`, from the middle pixel

    @property
    def is_known(self) -> bool:
        return self.table is not None or self.image is not None

    @property
    def span(self) -> tuple[float, float]:
        """The separations at which it is known."""
        return (0, np.inf) if self.table is None else (self.table[0, 0], self.table[0, -1])

    def at(self, where: Any) -> Array:
        """At x + iy from the star, on the detector. The first axis has 1 value or one a channel."""
        if self.image is not None:
            return value_at(self.image, where + self.star, "nearest")[None]
        if self.table is None:
            return np.ones((1, *np.shape(where)))
        return np.array([np.interp(abs(where), self.table[0], row) for row in self.table[1:]])

    def mean(self, where: Any, angles: Array) -> Array:
        """Along the tracks of points of the sky; NaN where it is 0 or not known."""
        count = 1 if self.image is None else min(len(angles), 64)
        turns = np.exp(
            -1j
            * np.deg2rad(
                np.quantile(angles, (np.arange(count) + 0.5) / count, method="inverted_cdf")
            )
        )
        share = sum(self.at(where * turn).mean(axis=0) for turn in turns) / count
        is_known = (self.span[0] <= abs(where)) & (abs(where) <= self.span[1]) & (share > 0)
        return np.where(is_known, share, np.nan)

    def record(self) -> Any:
        if self.image is not None:
            return f"array of shape {self.image.shape}"
        return None if self.table is None else self.table.tolist()


def as_transmission(
    given: Any, shape: Shape, cxy: tuple[float, float] | None = None, is_loose: bool = False
) -> Transmission:
    """For frames of this `shape`, whose star is at `cxy`. If it `is_loose`, VIP judges a table."""
    if given is None:
        return Transmission()
    found, (ny, nx) = values.as_floats(given, "transmission").squeeze(), shape[-2:]
    if found.shape == (ny, nx) and (np.abs(np.nan_to_num(found) - 0.5) <= 0.51).all():
        star = 0j if cxy is None else complex(cxy[0] - nx // 2, cxy[1] - ny // 2)
        return Transmission(image=np.nan_to_num(found).clip(0), star=star)
    rows = (2, 1 + shape[0])
    table = found.T if found.ndim == 2 and len(found) not in rows else found
    is_table = table.ndim == 2 and len(table) in rows and np.isfinite(table).all()
    if is_table and not is_loose:
        is_table = (np.diff(table[0]) > 0).all() and (np.abs(table[1:] - 0.5) <= 0.5).all()
    if not is_table:
        raise ValueError(
            "transmission must have two rows: rising separations in pixels, and the "
            f"coronagraph's throughput there, from 0 to 1, which may have a row for each "
            f"channel; or be a {ny}×{nx} map of it"
        )
    _warn_if_not_in_pixels(table, shape)
    return Transmission(table)


def _warn_if_not_in_pixels(table: Array, shape: Shape) -> None:
    """With separations in mas, a coronagraph seems to dim the whole field."""
    separations, share, edge = table[0], table[1:].mean(axis=0), field_radius(shape[-2:])
    if separations[-1] > 3 * edge and np.interp(edge, separations, share) < 0.7 * share.max():
        warn(
            f"transmission's separations run to {separations[-1]:g}, and the field ends at "
            f"{edge:g} px. They are read as pixels; if their unit is mas, convert them",
            StimWarning,
        )


def as_smear(smear: Any, live: Array) -> Array | None:
    """Degrees turned during each exposure that holds data."""
    if smear is None:
        return None
    found = np.abs(values.finite(smear, "smear", "deg"))
    if len(found) not in (1, len(live)):
        raise ValueError(f"smear has {len(found)} values; give 1 or {len(live)}, one a frame")
    return np.broadcast_to(found, live.shape)[live]


def warn_of_conditions(data: "Exposures", separation: float) -> None:
    """Of what the user has not said, and matters for a companion out to `separation`."""
    if data.smear is None:
        _warn_of_smear(data.angles, data.fwhm, separation)
    if data.starphot is None or data.starphot.shape[1] == 1:
        if "starlight" not in data.derived:
            data.derived["starlight"] = _starlight(data.cube.over(data.scale), data.fwhm)
        _warn_of_cloud(*data.derived["starlight"])


def _warn_of_smear(angles: Array, fwhm: float, separation: float) -> None:
    if count_distinct(angles) < max(len(angles), 5):  # rolls, between which nothing is exposed
        return
    step = float(np.median(np.diff(np.sort(angles))))
    if (length := np.deg2rad(step) * separation / fwhm) > _SMEARED:
        warn(
            f"the field turns {step:.2g}° from one frame to the next, or {length:.1f} FWHM at "
            f"{separation:.0f} px. If it turns that much during an exposure, fluxes come out too "
            "low and limits too deep; give smear, the degrees turned in each, or 0 if it is little",
            StimWarning,
        )


def _warn_of_cloud(halo: Array, speckles: Array) -> None:
    # Cloud dims the halo and the speckles alike. Poor seeing brightens the halo and not them.
    lit = halo > 0.3  # blank frames have a warning of their own
    halo, speckles = halo[lit], speckles[lit]
    if len(halo) < 5 or not (shared := min(halo.std(), speckles.std())):
        return
    if shared > (_CLOUDY if np.corrcoef(halo, speckles)[0, 1] > 0.9 else _UNSTEADY):
        warn(
            f"the star's light changes by {shared:.0%} RMS from frame to frame, as under cloud. A "
            "companion's changes with it, so fluxes come out too low and limits too deep; give "
            "starphot one value a frame",
            StimWarning,
        )


def _starlight(cube: Cube, fwhm: float) -> Array:
    """In some frames, the strengths of the round halo and of the fixed speckles, over the mean."""
    channel, shape = cube.shape[0] // 2, cube.shape[2:]
    picks = spread_over(cube.shape[1], _SAMPLE)
    mean, survey = cube.mean[channel], cube.survey
    known = (
        field(shape) & (survey.high[channel] > survey.low[channel]) & (separations(shape) > fwhm)
    )
    if not known.any():
        return np.zeros((2, 0))
    halo = ring_medians(mean, known)
    size = ring_medians(np.abs(mean - halo), known) + 1e-30
    # A companion is smeared in the mean, and the speckles' pattern is clipped to keep it so.
    parts = np.array([np.ones(shape), halo, np.clip(mean - halo, -5 * size, 5 * size)])
    weights = known / np.maximum(size, np.median(size[known]))
    found = []
    for t in picks[survey.live_frames[channel, picks]]:
        frame = cube.read(channel, slice(t, t + 1))[0]
        use = known & np.isfinite(frame)
        found.append(
            np.linalg.lstsq((parts * weights)[:, use].T, (frame * weights)[use], rcond=None)[0][1:]
        )
    strengths = np.reshape(found, (-1, 2)).T
    return strengths / np.maximum(strengths.mean(axis=1, keepdims=True), 0.5)


def as_fluxes(fluxes: Any, name: str, shape: tuple[int, ...]) -> Array:
    """One flux, one a channel or one a frame, ready to broadcast to (channel, time)."""
    channels, frames = shape[:2]
    flux = values.finite(fluxes, name)
    table = tuple(n for n in np.shape(fluxes) if n != 1)
    if len(table) > 1 and table != (channels, frames):
        raise ValueError(f"{name} has shape {table}, not (channel, time) = {(channels, frames)}")
    # With as many channels as frames, a vector is by channel, as in VIP, and a row by frame.
    if len(flux) == frames and (frames != channels or np.shape(fluxes) == (1, frames)):
        return flux[None]
    if len(flux) not in (1, channels, channels * frames):
        wanted = f"{frames}, one a frame" + (f", or {channels}, one a channel" * (channels > 1))
        raise ValueError(f"{name} has {len(flux)} values; give 1 or {wanted}")
    return flux.reshape(min(len(flux), channels), -1)
