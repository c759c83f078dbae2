"""Tests whether data were sent in the constellation that the cell states."""

from collections.abc import Sequence

import numpy as np
from scipy import special

from adaf.phy.allocation import Allocation
from adaf.phy.demapping import alphabets
from adaf.phy.frame.qam import BITS_PER_SYMBOL, constellation
from adaf.phy.monitor.losses import UNSURE
from adaf.phy.numerics.arrays import Mask, Real, power
from adaf.phy.tracking.alignment import FROM_DATA, GAIN, Heard, Sent, factors, measure
from adaf.phy.tracking.outcome import Symbols

_NEARLY_ALL = 0.8
_ONE_RING = 0.15  # Random 16-QAM's power has twice this variance, and denser constellations' more.
# Decisions' mean power may be this far from 1, plus this many times what chance gives a unit variance.
_POWER_ERROR, _POWER_DEVIATIONS = 0.02, 2.5
_BLOCKS, _SYMBOLS = 8, 768  # The most that are tried of each user.
# Another constellation must be this many nats likelier, and this many a symbol, which no slight misfit of the
# noise's model gives.
_CONVINCING, _PER_SYMBOL = 12.0, 0.01
_STRUCTURED = 0.25  # Nats a symbol over noise. A blurred constellation of any kind gains up to this.
# The errors that are tried: so many times what the antennas show, plus the transmitter's own. The least of
# those is what a block's alignment leaves.
_NOISES, _OWN_ERRORS = np.array([[1, 2, 5, 15, 1, 1], [1e-5, 1e-5, 1e-5, 1e-5, 3e-3, 1.5e-2]])[..., None]
_HOPELESS = 0.3  # No constellation shows through this much noise.
_OWN_GAIN, _GAIN_ERROR = 0.2, 0.04  # In nepers: what chance does to a block's power, and to all the blocks'.
_HIT = 3.0  # Times the errors of the user's best block.
_STRAY = -8.0  # The log density of a value that may be anywhere, as one in a thousand is.
_ONE_SIDED = 0.3  # Data with a mean this large are not random, and may fit anything.


def other_modulations(allocation: Allocation, symbols: Symbols) -> dict[int, str]:
    """Return the constellation that each user's data fit far better than the stated one, if there is one."""
    found, unsure = dict[int, str](), _unsure(allocation, symbols)
    for stated in dict.fromkeys(allocation.modulations):
        # Users that share a modulation are judged together, unless one fits it beyond doubt.
        sharing = [k for k, own in enumerate(allocation.modulations) if own == stated]
        users = [k for k in sharing if unsure[k]]
        if users and (other := _likeliest(allocation, symbols, users)):
            # Where nearly all are wrong, the rest fit by chance.
            found |= dict.fromkeys(sharing if len(users) >= _NEARLY_ALL * len(sharing) else users, other)
    return found


def _unsure(allocation: Allocation, symbols: Symbols) -> Mask:
    """Mark the users whose decisions are in doubt, or keep to a part of the constellation."""
    # Blocks that are lost later take nothing from those that fitted before.
    verdicts, heard = symbols.verdicts, ~symbols.silent & (allocation.counts > 0)
    leading = heard & ~np.logical_or.accumulate(verdicts.lost & heard, axis=1)
    chosen = np.where(leading.any(axis=1, keepdims=True), leading, heard)
    counts = np.vecdot(allocation.counts, chosen)
    # Within blocks, since a step of gain can move all symbols from one ring to another.
    shown = np.stack([verdicts.uncertainty, verdicts.energy, verdicts.squares - verdicts.energy**2])
    uncertainty, energy, spread = allocation.mean(shown, chosen)
    unsure = (uncertainty > UNSURE * allocation.gaps) | (
        (allocation.alphabets.sizes > 2) & (spread < _ONE_RING)
    )
    unsure |= np.abs(energy + uncertainty - 1) > _POWER_ERROR + _POWER_DEVIATIONS / np.sqrt(
        np.maximum(counts, 1)
    )
    marked: Mask = unsure & (counts > 0)
    return marked


def _likeliest(allocation: Allocation, symbols: Symbols, users: Sequence[int]) -> str | None:
    """Return the constellation that `users`, who are all stated to send the same one, fit far better."""
    scores, count = np.zeros(len(BITS_PER_SYMBOL) + 1), 0
    for user in users:
        own, size = _likelihoods(allocation, symbols, user)
        scores, count = scores + own, count + size
    names = list(BITS_PER_SYMBOL)
    # Symbols that fit nothing fit the densest constellation best, but no better than noise does.
    gain = scores.max() - max(scores[names.index(allocation.modulations[users[0]])], scores[-1])
    convincing = gain > _CONVINCING + _PER_SYMBOL * count
    structured = scores.max() - scores[-1] > _STRUCTURED * count
    return names[scores.argmax()] if convincing and structured else None


def _likelihoods(allocation: Allocation, symbols: Symbols, user: int) -> tuple[Real, int]:
    """Return some data's log-likelihood under each constellation and under none, and their count."""
    data, expected = allocation.data[user], symbols.verdicts.expected[user]
    scores, blocks = (
        np.zeros(len(BITS_PER_SYMBOL) + 1),
        np.flatnonzero(data.any(axis=1) & ~symbols.silent[user]),
    )
    # Blocks that the antennas show to have been hit fit no constellation.
    blocks = blocks[expected[blocks] <= _HIT * expected[blocks].min(initial=np.inf)]
    blocks = blocks[: min(_BLOCKS, 1 + _SYMBOLS // data.shape[1])]
    if not len(blocks) or np.median(expected[blocks]) > _HOPELESS:
        return scores, 0
    marks, noise, values = data[blocks], expected[blocks, None], symbols.values[user, blocks]
    if abs(values[marks].mean()) ** 2 > _ONE_SIDED * power(values[marks]).mean():
        return scores, 0
    # A lock on the wrong constellation may have bent the gains, so each block starts again from unit power.
    powers = np.vecdot(power(values), marks)[:, None] / marks.sum(axis=1, keepdims=True)
    scales = np.maximum(powers - noise, _HOPELESS * powers + 1e-30) ** -0.5
    noise, values = noise * scales**2, (values * scales).astype(np.complex64)
    variances = np.broadcast_to(noise, values.shape).astype(np.float32, order="C")
    heard = Heard(values[None], variances[None], np.zeros((3, 1, len(blocks))))
    sent = Sent(allocation.pilots[user, blocks][None], marks[None], allocation.frequencies[[user]])
    for index, modulation in enumerate(BITS_PER_SYMBOL):
        levels = constellation(modulation).levels
        found = measure(heard, sent, alphabets((modulation,)), 0).values[:, 0, :, FROM_DATA]
        # Each block may keep a gain of its own, but not one that turns a constellation into part of another.
        middle = np.median(found[GAIN])
        found[GAIN] = np.clip(found[GAIN] - middle, -_OWN_GAIN, _OWN_GAIN) + np.clip(
            middle, -_GAIN_ERROR, _GAIN_ERROR
        )
        aligned = values * factors(-found[:, None], sent.frequencies)[0]
        parts = aligned[marks][:_SYMBOLS].view(np.float32)
        spreads = _NOISES * np.repeat(np.broadcast_to(noise, marks.shape)[marks][:_SYMBOLS], 2) + _OWN_ERRORS
        each = special.logsumexp(-((parts[:, None] - levels) ** 2) / spreads[..., None], axis=2)
        each = np.logaddexp(each - np.log(len(levels) * np.sqrt(np.pi * spreads)), _STRAY)
        scores[index] = each.sum(axis=1).max()
    scores[-1] = -len(parts) * (0.5 + 0.5 * np.log(2 * np.pi * np.mean(parts**2) + 1e-30))
    return scores, len(parts) // 2
