"""Reads a user's sector off its spatial covariance."""

import numpy as np
from scipy import fft, ndimage

from adaf.phy.numerics.arrays import Complex, Real

_POINTS_PER_BEAM = 8
# The sector ends where the spectrum falls under this share of its level inside.
_EDGE = 0.25
_ROUNDS = 3  # Of setting the edges by the level, and the level by the edges.
_ENDFIRE_SLACK = 0.25  # In beams: how far past the array's axis noise may put a real angle.


def angular_spectrum(covariance: Complex) -> Real:
    """Return the power [G] that a covariance E[hᴴh] has at the spatial frequencies g / G."""
    size = len(covariance)
    lags = np.array([np.trace(covariance, -lag) for lag in range(size)], np.complex128)
    spectrum: Real = 2 * fft.fft(lags, _POINTS_PER_BEAM * size).real - lags[0].real
    return spectrum


def strongest_cluster(covariance: Complex) -> Real:
    """Return the lower and upper spatial frequency of the strongest cluster, modulo 1.

    Edges locate a cluster better than its centroid, which fades with it.
    """
    spectrum = angular_spectrum(covariance)
    points = len(spectrum)
    # The spectrum is circular; cut it at its emptiest place.
    cut = int(np.argmin(ndimage.uniform_filter1d(spectrum, points // 8, mode="wrap")))
    spectrum = np.roll(spectrum, -cut)
    first, last, level = 0, points, spectrum @ spectrum / spectrum.sum()
    for _ in range(_ROUNDS):
        gains = np.concatenate([[0], np.cumsum(spectrum - _EDGE * level)])
        last = int(np.argmax(gains - np.minimum.accumulate(gains)))
        first = int(np.argmin(gains[:last]))
        level = spectrum[first:last].mean()
    edges: Real = (np.array([first, last]) + cut - 0.5) / points
    return edges


def fit_sector(covariance: Complex, spacing: float, previous_deg: float | None) -> tuple[float, float]:
    """Return the mean angle and half-width, in degrees, of the strongest cluster.

    Above half a wavelength of spacing several angles look alike, and the one nearest `previous_deg`
    (or broadside) is taken.
    """
    edges = strongest_cluster(covariance)
    aliases = edges.mean() - np.round(edges.mean()) + np.arange(-np.ceil(spacing), np.ceil(spacing) + 1)
    wanted = spacing * np.cos(np.radians(90.0 if previous_deg is None else previous_deg))
    unreal = np.maximum(np.abs(aliases) - spacing - _ENDFIRE_SLACK / len(covariance), 0)
    # Any real angle goes before one that is not.
    centre = aliases[np.argmin(np.abs(aliases - wanted) + 1e3 * unreal)]
    high, low = np.degrees(np.arccos(np.clip((edges - edges.mean() + centre) / spacing, -1, 1)))
    return float(low + high) / 2, float(high - low) / 2
