"""How far the star has moved in each of one channel's frames, and how bright it is there."""

from typing import NamedTuple

import numpy as np
from scipy import ndimage

from .._base.geometry import Array
from .._base.parallel import blocks
from .._prepare.cubes import Cube, spread_over
from .._prepare.outliers import median_over_time
from .bright_sky import beacon_height, followed_companion, sky_share
from .matching import Matches, Pattern, Window, learnt, matched

_SAMPLE = 24  # frames, from which the pattern is learnt
_FEW = 5  # frames, which tell whether there is a star anywhere
_LEAST_AREA = 10  # FWHM² that frames must share to show a star
_MANY = 100  # FWHM²
_NEAR = 0.2  # FWHM, within which one linear step measures a shift
_REACHED = 0.75  # and within which several steps do
_PLAIN = 0.8  # a likeness that frames at two dithers do not reach with their mean
_SHARPER = 0.99  # the sky's correlation without shifts over that with them, if they are needed
_BLURRED = 0.95  # the inverse ratio, if they follow a disk; β Pic's own speckles give 0.98
_VARIED, _TREND = 0.1, 4  # RMS of gains that would pass for cloud; the degree of their trend
_ALIGNS = 0.7  # what the angles leave unshared, over what opposite ones do; β Pic has 0.77
_OUTSHINES = 10  # times the brightest speckles
_SURE = 0.08  # FWHM: an error of a shift that no match by chance has
_SOUND, _LOST = (
    0.75,
    0.5,
)  # of the usual likeness: a match that is sought afar, and one that is none
# Frames need registering if their RMS shift on each axis passes the first, in FWHM, which takes 3%
# from a companion's peak; or the second, if the shifts also raise their variance by this factor.
_SHAKEN, _STILL, _COSTLY = 0.07, 0.02, 1.15


class Track(NamedTuple):
    pattern: Pattern
    sample: Array  # the frames that the pattern was learnt from, and that match it
    matches: Matches  # of all frames; a gain of 0 where there is none
    is_shaken: bool  # most frames have moved
    is_outshone: bool  # a source that turns with the sky outshines the star's speckles


def tracked(cube: Cube, channel: int, stars: Array, fwhm: float, angles: Array) -> Track | None:
    """`stars` are its expected x + iy in each frame. None if the frames share no pattern, or if it
    is lost in the light of a companion or a disk that shows them to be steady."""
    live = np.flatnonzero(cube.statistics.live_frames[channel])
    if not len(live):
        return None
    sample, starts = live[spread_over(len(live), _SAMPLE)], np.round(stars - stars.mean())
    window = Window.about(cube, channel, stars.mean(), fwhm)
    pattern, own = learnt(window, cube, sample, starts[sample])
    if (
        beacon := beacon_height(pattern, cube, sample, starts[sample], angles[sample], stars.mean())
    ) > _OUTSHINES:
        return None
    few = sample[spread_over(len(sample), _FEW)]
    if pattern.area < _LEAST_AREA and _from_afar(window, cube, few)[0].area < _LEAST_AREA:
        return None
    is_steady, is_plain = bool(beacon), pattern.area > _SOUND * pattern.seen.sum() / fwhm**2
    is_plain &= bool(np.median(own.likeness) > _PLAIN)
    if not is_plain or not _is_near(own, starts[sample], fwhm).all():
        tried = [(pattern, own), _from_afar(window, cube, sample)]
        pattern, own = max(tried, key=_merit)
        # If the sky is what they share most, the right shifts are those that make it sharpest.
        shifts = [0, *(m.shift - starts[sample] - m.shift.mean() for _, m in tried)]
        shares = [
            sky_share(window, cube, sample, stars[sample] + s, angles[sample]) for s in shifts
        ]
        if max(shares) > np.median(own.likeness) ** 2:
            is_steady = is_steady or shares[0] > _SHARPER * max(shares)
            pattern, own = tried[0 if is_steady else int(np.argmax(shares[1:]))]
            is_misled = np.median(own.likeness) < _SOUND or shares[1] < _BLURRED * shares[0]
            if is_steady and is_misled:
                return None
    if pattern.area < _LEAST_AREA:
        return None

    usual = float(np.quantile(own.likeness, 0.75))
    matches = Matches(np.zeros(cube.shape[1], complex), *np.zeros((3, cube.shape[1])))
    _put(matches, sample, own)
    rest, sample = np.setdiff1d(live, sample), sample[own.likeness > _LOST * usual]
    own = Matches(*(column[sample] for column in matches))
    turn = followed_companion(pattern, own.shift, angles[sample], stars.mean())
    sky = turn * np.exp(-1j * np.deg2rad(angles))
    sky -= sky[sample].mean()
    is_shaken = not is_steady and _is_shaken(
        pattern, own.shift - sky[sample], own.error, bool(turn)
    )

    if not (is_shaken or turn or starts.any()):
        rest = _screen(pattern, cube, rest, matches, own)
    if len(rest):  # the star is sought first where it was a moment before
        guesses = np.interp(rest, sample, own.shift - starts[sample]) + starts[rest]
        _put(matches, rest, followed(pattern, cube, rest, guesses, usual))
    # A frame that is only noisy still shows the speckles at their usual strength.
    is_noisy = (matches.gain > _SOUND * np.median(own.gain)) & (matches.error < _SURE * fwhm)
    matches.gain[(matches.likeness <= _LOST * usual) & ~is_noisy] = 0
    if _is_lit_by_sky(window, cube, sample, stars, angles, matches, is_shaken):
        # A disk matches its own smeared image best in the middle of the turn.
        turned, is_lit = (angles - angles.mean()) / np.ptp(angles), matches.gain > 0
        trend = np.polynomial.Polynomial.fit(turned[is_lit], np.log(matches.gain[is_lit]), _TREND)
        matches.gain[is_lit] *= np.exp(trend(turned[is_lit]).mean() - trend(turned[is_lit]))
    if is_shaken:
        beacon = beacon_height(
            pattern, cube, sample, own.shift, angles[sample], stars.mean(), within=1
        )
    is_outshone = bool(turn) or beacon > _OUTSHINES
    return Track(
        pattern, sample, matches._replace(shift=matches.shift - sky), is_shaken, is_outshone
    )


def _is_lit_by_sky(
    window: Window,
    cube: Cube,
    sample: Array,
    stars: Array,
    angles: Array,
    matches: Matches,
    is_shaken: bool,
) -> bool:
    """Whether the gains change as under cloud, in frames that their angles align far better than
    opposite ones do."""
    gains = matches.gain[sample]
    if len(np.unique(angles[sample])) <= 2 * _TREND or gains.std() < _VARIED * gains.mean():
        return False
    where = stars[sample] + is_shaken * (matches.shift[sample] - matches.shift[sample].mean())
    direct, opposite = (sky_share(window, cube, sample, where, w * angles[sample]) for w in (1, -1))
    return 1 - direct < _ALIGNS * (1 - opposite)


def _is_shaken(pattern: Pattern, shifts: Array, errors: Array, is_doubtful: bool) -> bool:
    fwhm, away = pattern.window.fwhm, np.abs(shifts - middle_of(shifts))
    # The few that have moved alone are no reason to resample the others.
    kept = away <= np.quantile(away, 0.8) + _NEAR * fwhm
    spread = np.sqrt(max(np.mean(away[kept] ** 2 / 2 - errors[kept] ** 2), 0)) / fwhm
    spread *= min(np.sqrt(pattern.area / _MANY), 1)  # a few speckles seem to move as they change
    if is_doubtful:
        return bool(spread > 1.5 * _SHAKEN)
    return bool(spread > _SHAKEN or (spread > _STILL and pattern.cost_of(spread * fwhm) > _COSTLY))


def followed(pattern: Pattern, cube: Cube, frames: Array, starts: Array, usual: float) -> Matches:
    """From these `starts`; or over the whole frame, where the likeness is far below the `usual`."""
    matches = matched(pattern, cube, frames, starts)
    if len(poor := np.flatnonzero(matches.likeness < _SOUND * usual)):
        again = matched(pattern, cube, frames[poor], _sought(pattern, cube, frames[poor]))
        is_better = again.likeness > matches.likeness[poor]
        _put(matches, poor[is_better], Matches(*(one[is_better] for one in again)))
    return matches


def middle_of(shifts: Array) -> complex:
    return complex(np.median(shifts.real), np.median(shifts.imag))


def _put(matches: Matches, rows: Array, values: Matches) -> None:
    for column, own in zip(matches, values, strict=True):
        column[rows] = own


def _merit(found: tuple[Pattern, Matches]) -> float:
    """The area that the frames share, without those that do not match."""
    return found[0].area * float(np.mean(found[1].likeness.clip(0) ** 2))


def _is_near(matches: Matches, starts: Array, fwhm: float) -> Array:
    is_sound = matches.likeness > _SOUND * np.quantile(matches.likeness, 0.75)
    return is_sound & (np.abs(matches.shift - starts) < _REACHED * fwhm)


def _screen(pattern: Pattern, cube: Cube, frames: Array, matches: Matches, usual: Matches) -> Array:
    """Fill in the `matches` of the frames that are like the `usual` ones, and return the others."""
    window, rest, unusual = pattern.window, middle_of(usual.shift), []
    gain, error, likeness = (np.median(one) for one in (usual.gain, usual.error, usual.likeness))
    for part in blocks(len(frames), window.shape[0] * window.shape[1]):
        some = frames[part]
        gains, x, y = pattern.screened(window.cut(cube, some, np.zeros(len(some)))).T
        shifts = (x + 1j * y) / np.maximum(gains, 1e-9)
        _put(matches, some, Matches(shifts, error, gains, likeness))
        is_usual = (np.abs(shifts - rest) < _NEAR * window.fwhm) & (np.abs(gains / gain - 1) < 0.3)
        unusual += some[~is_usual].tolist()
    return np.array(unusual, int)


def _from_afar(window: Window, cube: Cube, sample: Array) -> tuple[Pattern, Matches]:
    """The pattern of frames whose stars may be anywhere."""
    whole, step = _whole(window, cube)
    relief = np.nan_to_num(cube.statistics.relief[window.channel, sample])
    anchor = int(np.argsort(relief)[len(relief) // 2])  # neither blank nor spoilt
    images, light = zip(*(_features(whole, step, cube, t) for t in sample), strict=True)
    offsets = np.array([_offset(images[anchor], image) for image in images])
    aligned = [
        np.roll(one, (-int(z.imag), -int(z.real)), (0, 1))
        for one, z in zip(light, offsets, strict=True)
    ]
    y, x = np.unravel_index(median_over_time(np.array(aligned)).argmax(), light[0].shape)
    stars = _in_frame(step * (complex(x, y) + offsets), whole)
    window = Window.about(cube, window.channel, stars.mean(), window.fwhm)
    pattern, matches = learnt(window, cube, sample, stars - window.centre)
    # The pattern of many frames is a surer guide than one frame was.
    usual = np.quantile(matches.likeness, 0.75)
    if pattern.area < _LEAST_AREA or matches.likeness.min() > _SOUND * usual:
        return pattern, matches
    return learnt(
        window, cube, sample, np.round(followed(pattern, cube, sample, matches.shift, usual).shift)
    )


def _sought(pattern: Pattern, cube: Cube, frames: Array) -> Array:
    """Rough shifts, by cross-correlation of the pattern with whole frames."""
    window, (whole, step) = pattern.window, _whole(pattern.window, cube)
    usual = np.zeros(whole.shape, np.float32)
    own = (pattern.detail * np.sqrt(pattern.evened) * pattern.seen)[: len(usual), : usual.shape[1]]
    usual[: own.shape[0], : own.shape[1]] = own
    corners = [_offset(usual[::step, ::step], _features(whole, step, cube, t)[0]) for t in frames]
    middle = complex(window.shape[1] // 2, window.shape[0] // 2)
    return _in_frame(step * np.array(corners) + middle, whole) - window.centre


def _whole(window: Window, cube: Cube) -> tuple[Window, int]:
    """The frame as a window, and the step at which its detail may be sampled."""
    ny, nx = cube.shape[2:]
    step = max(int(window.fwhm / 3), 1)
    ny, nx = ny // step * step, nx // step * step
    return Window(window.channel, complex(nx // 2, ny // 2), (ny, nx), window.fwhm), step


def _in_frame(stars: Array, whole: Window) -> Array:
    """A cross-correlation cannot tell a shift from one that is a frame longer."""
    return stars.real % whole.shape[1] + 1j * (stars.imag % whole.shape[0])


def _features(whole: Window, step: int, cube: Cube, frame: int) -> tuple[Array, Array]:
    """A frame's detail, in which the brightest source counts no more than a speckle; and its smooth
    light, on which it counts little."""
    (spectrum,), (seen,) = whole.spectra(whole.cut(cube, np.array([frame]), np.zeros(1)))
    detail, light, seen = (
        one[::step, ::step]
        for one in (
            whole.image(spectrum * whole.detail),
            whole.image(spectrum * whole.coarse),
            seen,
        )
    )
    power = ndimage.uniform_filter(detail**2, int(3 * whole.fwhm / step))
    evened = seen * detail / np.sqrt(np.abs(power) + np.quantile(power, 0.7) + 1e-30)
    sky, usual = np.quantile(light[::3, ::3], [0.1, 0.6])
    light = seen * np.log1p(np.maximum(light - sky, 0) / (usual - sky + 1e-30))
    return evened, ndimage.uniform_filter(light, int(10 * whole.fwhm / step), mode="constant")


def _offset(reference: Array, image: Array) -> complex:
    from skimage.registration import phase_cross_correlation

    if not (reference.any() and image.any()):
        return 0j
    dy, dx = phase_cross_correlation(image, reference, normalization=None)[0]
    return complex(dx, dy)
