"""Rotation by three Fourier shears (Larkin et al. 1997), in single precision.

The shears are those of VIP's ``vip-fft``. The speed comes from real transforms, less
padding, and transforming only the rows and columns that hold signal.
"""

from collections.abc import Sequence

import numpy as np
from scipy import fft

# Both in frame widths. Together they keep a STIM map within 3e-3 of VIP's.
_PERIOD = 2.5  # length of each transform
_MARGIN = 0.15  # room for the sinc tails between the first and last shears

_VIP_PERIOD = 4.0
_BLOCK = 12


def derotate_frames(frames: np.ndarray, angles: np.ndarray, signs: Sequence[int]) -> np.ndarray:
    """Turn each frame by ``-sign * angle`` degrees about the star, once for each sign.

    Takes finite float32 frames of shape (time, y, x), square and odd, with the star on the
    middle pixel; returns (sign, time, y, x).
    """
    side = frames.shape[-1]
    quarters = np.rint(-angles / 90).astype(int)
    rest = np.deg2rad(-angles - 90 * quarters)

    period = 2 * fft.next_fast_len(int(_PERIOD * side) // 2 + 1, real=True)
    room = int(np.ceil((np.tan(np.pi / 8) / 2 + _MARGIN) * side))
    width = side + 2 * room
    along_x = _shear_phases(np.tan(rest / 2), side, period, side)
    along_y = _shear_phases(-np.sin(rest), width, period, side)

    turned = np.empty((len(signs), *frames.shape), np.float32)
    rows = np.zeros((len(frames), side, period), np.float32)
    columns = np.zeros((len(frames), width, period), np.float32)
    for out, sign in zip(turned, signs, strict=True):
        # Turning the other way is turning the mirror image, so both signs share the phases.
        rows[..., :room] = rows[..., room + side : width] = 0
        for row, frame, quarter in zip(rows, frames, quarters, strict=True):
            row[:, room : room + side] = np.rot90(frame[::sign], quarter)
        columns[..., :side] = _shear(rows, along_x)[..., :width].swapaxes(1, 2)
        rows[..., :width] = _shear(columns, along_y)[..., :side].swapaxes(1, 2)
        out[...] = _shear(rows, along_x)[:, ::sign, room : room + side]
    return turned


def _shear(rows: np.ndarray, phases: np.ndarray) -> np.ndarray:
    spectrum = fft.rfft(rows)
    spectrum *= phases
    return fft.irfft(spectrum, rows.shape[-1], overwrite_x=True)


def _shear_phases(slopes: np.ndarray, n_rows: int, period: int, side: int) -> np.ndarray:
    """Phases that shift each row by slope × its offset from the middle row."""
    step = -2 * np.pi * slopes[:, None, None] * fft.rfftfreq(period)
    # A product of two small tables is several times cheaper than one exponential a cell.
    coarse = _unit(step * (np.arange(0, n_rows, _BLOCK) - n_rows // 2)[:, None])
    fine = _unit(step * np.arange(_BLOCK)[:, None])
    phases = (coarse[:, :, None] * fine[:, None]).reshape(len(slopes), -1, step.shape[-1])
    phases = phases[:, :n_rows]

    # The transform integrates over frequency by the trapezoid rule. This end correction at
    # the Nyquist frequency cancels the leading difference from VIP's longer period.
    weight = (1 - (period / (_VIP_PERIOD * side)) ** 2) / 24
    shifts = slopes[:, None] * (np.arange(n_rows) - n_rows // 2)
    phases[..., -2] += weight * (phases[..., -2] - _unit(2 * np.pi * (0.5 + 1 / period) * shifts))
    return phases


def _unit(angle: np.ndarray) -> np.ndarray:
    single = angle.astype(np.float32)
    result = np.empty(angle.shape, np.complex64)
    result.real, result.imag = np.cos(single), np.sin(single)
    return result
