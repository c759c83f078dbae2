"""Finds the interference that an equaliser should null: directions that stand out, and are no user's."""

from adaf.phy.equalization.channel import Channel
from adaf.phy.numerics.arrays import Complex
from adaf.phy.numerics.interference import Interference


def remaining(channel: Channel, left: Complex) -> Interference | None:
    """Return the interference in a residual [S, M, n]."""
    found = Interference.among(channel.band.rows(left))
    return found and found.beyond(channel.band.rows(channel.outside(left)))


def loudest(channel: Channel, spectra: Complex) -> Interference | None:
    """Return the strongest direction of the samples themselves, [S, M, n], if it is interference."""
    found = Interference.among(channel.band.rows(spectra))
    found = found and Interference(found.directions[:1], found.levels[:1], found.noise)
    return found and found.beyond(channel.band.rows(channel.outside(spectra)))
