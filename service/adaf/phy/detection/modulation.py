"""Tests whether data were sent in the constellation that the cell states."""

from collections.abc import Sequence

import numpy as np
from scipy import special

from adaf.phy.detection.alignment import FROM_DATA, GAIN, Heard
from adaf.phy.detection.decisions import Decisions
from adaf.phy.detection.misfit import alphabets
from adaf.phy.detection.slicing import pose_factors
from adaf.phy.frame.qam import BITS_PER_SYMBOL, constellation
from adaf.phy.numerics.arrays import Real, power

_BLOCKS, _SYMBOLS = 8, 768  # The most that are tried of each user.
# Another constellation must be this many nats likelier, and this many a symbol, which no slight misfit of the
# noise's model gives.
_CONVINCING, _PER_SYMBOL = 12.0, 0.01
_STRUCTURED = 0.25  # Nats a symbol over noise. A blurred constellation of any kind gains up to this.
# The errors that are tried: so many times what the antennas show, plus the transmitter's own. The least of
# those is what a block's alignment leaves.
_NOISES, _OWN_ERRORS = np.array([(1, 1e-5), (2, 1e-5), (5, 1e-5), (15, 1e-5), (1, 3e-3), (1, 1.5e-2)]).T[
    ..., None
]
_HOPELESS = 0.3  # No constellation shows through this much noise.
_OWN_GAIN, _GAIN_ERROR = 0.2, 0.04  # In nepers: what chance does to a block's power, and to all the blocks'.
_HIT = 3.0  # Times the errors of the user's best block.
_STRAY = -8.0  # The log density of a value that may be anywhere, as one in a thousand is.
_ONE_SIDED = 0.3  # Data with a mean this large are not random, and may fit anything.


def other_modulation(decisions: Decisions, users: Sequence[int]) -> str | None:
    """Return the constellation that `users`, who are all stated to send the same one, fit far better."""
    scores, count = np.zeros(len(BITS_PER_SYMBOL) + 1), 0
    for user in users:
        own, symbols = _likelihoods(decisions, user)
        scores, count = scores + own, count + symbols
    names = list(BITS_PER_SYMBOL)
    # Symbols that fit nothing fit the densest constellation best, but no better than noise does.
    gain = scores.max() - max(scores[names.index(decisions.modulations[users[0]])], scores[-1])
    convincing = gain > _CONVINCING + _PER_SYMBOL * count
    structured = scores.max() - scores[-1] > _STRUCTURED * count
    return names[scores.argmax()] if convincing and structured else None


def _likelihoods(decisions: Decisions, user: int) -> tuple[Real, int]:
    """Return some data's log-likelihood under each constellation and under none, and their count."""
    poses, data, scores = decisions.poses, decisions.grid.data[user], np.zeros(len(BITS_PER_SYMBOL) + 1)
    blocks = np.flatnonzero(data.any(axis=1) & decisions.visited)
    # Blocks that the antennas show to have been hit fit no constellation.
    blocks = blocks[
        decisions.expected[user, blocks] <= _HIT * decisions.expected[user, blocks].min(initial=np.inf)
    ]
    blocks = blocks[: min(_BLOCKS, 1 + _SYMBOLS // data.shape[1])]
    if not len(blocks) or np.median(decisions.expected[user, blocks]) > _HOPELESS:
        return scores, 0
    marks, noise = data[blocks], decisions.expected[user, blocks, None]
    values = decisions.values[user, blocks]
    if abs(values[marks].mean()) ** 2 > _ONE_SIDED * power(values[marks]).mean():
        return scores, 0
    # A lock on the wrong constellation may have bent the gains, so each block starts again from unit power.
    powers = np.vecdot(power(values), marks)[:, None] / marks.sum(axis=1, keepdims=True)
    scales = np.maximum(powers - noise, _HOPELESS * powers + 1e-30) ** -0.5
    noise, expected = noise * scales**2, poses.current[:, user : user + 1].take(blocks, axis=2)
    values = (values * poses.factors(blocks)[user] * scales / np.exp(expected[GAIN].T)).astype(np.complex64)
    variances, expected[GAIN] = np.broadcast_to(noise, values.shape).astype(np.float32, order="C"), 0
    heard = Heard(values[None], variances[None], expected)
    for index, modulation in enumerate(BITS_PER_SYMBOL):
        levels = constellation(modulation).levels
        found = poses.trial(heard, blocks, alphabets((modulation,)), slice(user, user + 1)).poses[
            :, 0, :, FROM_DATA
        ]
        # Each block may keep a gain of its own, but not one that turns a constellation into part of another.
        middle = np.median(found[GAIN])
        found[GAIN] = np.clip(found[GAIN] - middle, -_OWN_GAIN, _OWN_GAIN) + np.clip(
            middle, -_GAIN_ERROR, _GAIN_ERROR
        )
        aligned = values * pose_factors(np.ascontiguousarray(-found[:, None]), poses.frequencies[[user]])[0]
        parts = aligned[marks][:_SYMBOLS].view(np.float32)
        spreads = _NOISES * np.repeat(np.broadcast_to(noise, marks.shape)[marks][:_SYMBOLS], 2) + _OWN_ERRORS
        each = special.logsumexp(-((parts[:, None] - levels) ** 2) / spreads[..., None], axis=2)
        each = np.logaddexp(each - np.log(len(levels) * np.sqrt(np.pi * spreads)), _STRAY)
        scores[index] = each.sum(axis=1).max()
    scores[-1] = -len(parts) * (0.5 + 0.5 * np.log(2 * np.pi * np.mean(parts**2) + 1e-30))
    return scores, len(parts) // 2
