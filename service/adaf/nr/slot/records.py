"""What passes between the stages of the slot receiver.

A group has U users. Each layer in each hop is one of its S streams, with a channel of its own. Arrays by
stream are W wide, as the widest is, and start at the stream's own first subcarrier. The band is cut into T
tiles, which are solved apart. Symbols that are fitted together are an occasion. Times are in FFT lengths
from the slot's start, delays in samples, and CFOs in subcarrier spacings.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from adaf.phy.numerics.arrays import Complex, Integer, Mask, Real

# The columns of a table of patches. A patch is the part of one stream that lies in one tile.
STREAM, FIRST, WIDTH, LEVEL, ORDERS, COLUMN = range(6)


class Streams(NamedTuple):
    """Where a group sends.

    Attributes:
        users: Each stream's user [S].
        firsts: Its first subcarrier in the carrier [S].
        widths: Its subcarriers [S].
        freedoms: The unknowns for each subcarrier that its pilots of one occasion can bear [S].
        tiles: The tiles' edges [T + 1].
        hops: Each user's hop in each symbol, or -1 where it is silent [U, 14].
        occasions: Each symbol's occasion [14]. The `pilot_occasions` come first.
        usable: 1 where an occasion with DM-RS holds pilots or nothing, float32 [14, the band].
    """

    users: Integer
    firsts: Integer
    widths: Integer
    freedoms: Real
    tiles: Integer
    hops: Integer
    occasions: Integer
    pilot_occasions: int
    usable: Real


class Place(NamedTuple):
    """Where one user's data lie, and what they are.

    Attributes:
        streams: Its layers in each hop, [hops, layers].
        data: As in its resource map, [14, its width].
        offsets: Where each symbol starts in its codeword [15].
        hops: Its row of `Streams.hops`.
        middle: The FFT bin in the middle of its allocation.
        levels: Of each axis of its constellation.
    """

    user: int
    streams: Integer
    data: Mask
    offsets: Integer
    hops: Integer
    middle: float
    levels: int
    precoded: bool


@dataclass(frozen=True, slots=True, eq=False)
class View:
    """The `spectrum` [M, 14, N] through windows that open `advance` samples early, with `cfo` removed.

    Subcarrier k is at index k. `times` [14] are the windows' middles. If it is `centred`, each
    antenna's mean has been removed.
    """

    spectrum: Complex
    advance: int
    cfo: float
    centred: bool
    times: Real


class Sync(NamedTuple):
    """Each user's place in frequency and time [U].

    `cfos` hold within symbols, and `turns` between them. They differ if the carrier frequency is misstated.
    `phases` [U, 14] follow the turns. A user's echoes lie within `radii` of `centres`, which move by
    `drifts` in a unit of time.
    """

    cfos: Real
    turns: Real
    phases: Real
    centres: Real
    radii: Real
    drifts: Real


class Fit(NamedTuple):
    """The channels in each of O occasions. Powers are in units of the noise, summed over the antennas.

    Attributes:
        patches: [P, 6], tile by tile. Tile t has those from `starts[t]` to `starts[t + 1]`.
        taps: The weights of the patches' basis functions, [O, columns, M].
        filters: `taps` times the inverse of the covariance of noise and interference.
        moments: The products of each two occasions' taps, [T, U, O, O].
        errors: The noise in those [U, O].
        energies: The known symbols' energy, summed over a user's patches [U, O].
        counts: Those patches [U, O].
        evidence: The power that each user's taps alone explain, and what noise would give [U, 2].
        lags: The product of the channels on neighbouring subcarriers, less the noise's [U].
        scores: The log-likelihood's slope in each CFO within symbols [U], if it was asked for.
        curvatures: Its curvature [U, U].
        noise: Each tile's, for an antenna and a resource element [T].
        coloured: Where it is not white [T].
        shrinks: The Wiener factor that each column's taps were given.
    """

    patches: Integer
    starts: Integer
    taps: Complex
    filters: Complex
    moments: Complex
    errors: Real
    energies: Real
    counts: Real
    evidence: Real
    lags: Complex
    scores: Real
    curvatures: Real
    noise: Real
    coloured: Mask
    shrinks: Real

    def presence(self, unevenness: float = 1.0) -> Real:
        """Return each user's evidence as a normal score (Wilson and Hilferty).

        The noise may be `unevenness` times as strong on its pilots as on the whole.
        """
        explained, trials = self.evidence.T
        scores: Real = (np.cbrt(explained / trials / unevenness) - 1 + 1 / (9 * trials)) * np.sqrt(9 * trials)
        return scores


class Course(NamedTuple):
    """The channels through the slot.

    Attributes:
        weights: Each symbol's taps from the occasions' [U, 14, O].
        errors: The power of a stream's channel error, over the noise [U, 14].
        turns: What the occasions add to each user's turn [U].
        certainties: One over the variance of the phase that each DM-RS symbol shows [U, 14].
        dopplers: The largest Doppler shift, and 0 for a channel that stands still [U].
        snrs: A stream's power over the noise, summed over the antennas [U].
        drifts: What a significant turn across the band adds to each user's drift [U].
    """

    weights: Complex
    errors: Real
    turns: Real
    certainties: Real
    dopplers: Real
    snrs: Real
    drifts: Real


class Symbols(NamedTuple):
    """A user's unbiased data in the codeword's order: float32 [2, D], and one over their variances [D]."""

    values: Real
    precisions: Real


@dataclass(frozen=True, slots=True, eq=False)
class Belief:
    """What is thought of a user's data, float32 [2, D], with variances by symbol [14].

    `means` use all that is known. `priors` leave out what the equaliser itself has told, and so can be given
    back to it.
    """

    means: Real
    variances: Real
    priors: Real
    prior_variances: Real


@dataclass(frozen=True, slots=True, eq=False)
class Reading:
    """A group's channels in one view, and the synchronisation that they go with."""

    view: View
    sync: Sync
    fit: Fit
    course: Course


class Offset(NamedTuple):
    """A CFO with its standard deviation."""

    value: float
    std: float


@dataclass(frozen=True, slots=True, eq=False)
class Measurement:
    """What a reading shows of one user.

    Attributes:
        within: The CFO as the leakage between subcarriers shows it.
        turn: The CFO as the phase from symbol to symbol shows it, if it does.
        sinr: As a ratio, from the mean of the `errors`.
        errors: The error power in each symbol [14], and NaN where there are no data.
        phases: The phase of each symbol [14].
        doppler: The largest Doppler shift.
        walk: The deviation that phase noise gives to either CFO.
        misread: The share of the error that a better synchronisation would remove.
    """

    within: Offset
    turn: Offset | None
    delay: float
    sinr: float
    evm: float
    errors: Real
    phases: Real
    doppler: float
    walk: float = 0.0
    misread: float = 0.0
