"""A PSF laid on each frame at a fractional position, by VIP's Fourier shift."""

import numpy as np
from scipy import fft


def add_stamps(frames: np.ndarray, psf: np.ndarray, flux: np.ndarray, places: np.ndarray) -> None:
    """Add an odd, square `psf` to (time, y, x) frames, in place.

    `places` are x + iy, from the pixel (ny // 2, nx // 2).
    """
    side, (ny, nx), psf = len(psf), frames.shape[1:], psf.astype(frames.dtype)
    period = side + 3  # VIP's padding of an odd template
    fractions, wholes = np.modf([places.imag, places.real])
    corners = wholes.astype(int).T + np.array([ny // 2, nx // 2]) - side // 2
    # Along each axis the shift is a circulant matrix, which for a small stamp beats an FFT.
    ramps = np.exp(-2j * np.pi * fft.rfftfreq(period) * fractions[..., None])
    kernels = fft.irfft(ramps, period).astype(frames.dtype)
    lags = np.arange(side)[:, None] - np.arange(side)
    # The mode at both axes' Nyquist frequencies is the one that they do not shift separately.
    checks = (1 - 2 * (lags % 2)).astype(frames.dtype)
    corner = (np.sin(np.pi * fractions).prod(axis=0) * np.sum(psf * checks) / period**2).astype(
        psf.dtype
    )
    step = max(2**17 // side**2, 1)
    for part in (slice(start, start + step) for start in range(0, len(frames), step)):
        rows, columns = kernels[0, part].take(lags, axis=1), kernels[1, part].take(lags.T, axis=1)
        shifted = (rows.reshape(-1, side) @ psf).reshape(rows.shape) @ columns
        shifted -= corner[part, None, None] * checks
        shifted *= flux[part, None, None]
        for frame, stamp, (y0, x0) in zip(
            frames[part], shifted, corners[part].tolist(), strict=True
        ):
            top, left = max(-y0, 0), max(-x0, 0)
            bottom, right = min(side, ny - y0), min(side, nx - x0)
            if top < bottom and left < right:
                frame[y0 + top : y0 + bottom, x0 + left : x0 + right] += stamp[
                    top:bottom, left:right
                ]
