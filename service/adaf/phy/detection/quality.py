"""Judges a detected frame, and names the blocks that cannot be trusted and why."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from adaf.phy.detection.alignment import FROM_DATA, GAIN, PHASE, TIMING
from adaf.phy.detection.decisions import Decisions
from adaf.phy.detection.misfit import misfit_table
from adaf.phy.detection.modulation import other_modulation
from adaf.phy.detection.tracker import Tracker
from adaf.phy.errors import Notice, name_runs
from adaf.phy.frame.cell import Cell
from adaf.phy.numerics.arrays import Mask, Real, power

# A chance of a wrong quarter turn that is ignored, and one that is worth a warning.
_NO_DOUBT, _DOUBTFUL = 2e-3, 0.1
# Steps that are worth a warning: in samples, and in nepers (under 2 dB, which a compressing amplifier can give).
_TIMING_STEP, _GAIN_STEP = 0.4, 0.2
# Interference is named once it has this share of the users' power, and is above the noise.
_INTERFERING = 0.1
_UNSURE = 0.05  # Of a squared half gap, as a mean posterior variance.


def block_doubts(decisions: Decisions) -> Real:
    """Return the chance [K, B] that a block's symbols say nothing of what was sent."""
    # Of four equally likely quarter turns three are wrong, and then the bits are random.
    turned = np.minimum(decisions.poses.lines[PHASE].doubts * 4 / 3, 1)
    return np.where(decisions.lost, 1.0, turned * (turned > _NO_DOUBT))


class Trouble(NamedTuple):
    """What went wrong for a `user`, by its index in the cell."""

    code: str
    user: int
    detail: str


def review(decisions: Decisions, tracker: Tracker | None) -> list[Trouble]:
    """List the users' troubles. Data of another modulation are marked lost."""
    return [
        Trouble(code, decisions.link.users[k], detail) for code, k, detail in _troubles(decisions, tracker)
    ]


def summarise(cell: Cell, troubles: Sequence[Trouble]) -> list[Notice]:
    """Return one warning for each kind of trouble."""
    found: dict[tuple[str, str], list[str]] = {}
    for code, user, detail in troubles:
        found.setdefault((code, detail), []).append(cell.users[user].user_id)
    merged: dict[str, list[str]] = {}
    for (code, detail), names in found.items():
        merged.setdefault(code, []).append(f"users {names}: {detail}")
    return [Notice(code, "; ".join(details) + _ADVICE[code]) for code, details in merged.items()]


_ADVICE = {
    "wrong_modulation": ". Their LLRs are 0; correct modulation",
    "blocks_lost": ". Their LLRs are 0 there",
    "phase_ambiguous": ". Data show a phase only within a quarter turn, so the bits may be wrong there, and "
    "the LLRs say so. Pilots in later blocks would settle it",
    "timing_step": ", as when a radio drops or repeats samples, or a prefix is not as stated. This was followed",
    "gain_step": ", as when a radio's gain changes, or pilots are sent at another scale than the cell's. This "
    "was followed",
    "cfo_inconsistent": "; check cp_length or prefixes. The CFOs given are those within blocks",
    "interference": ". It was nulled",
}


def _troubles(decisions: Decisions, tracker: Tracker | None) -> Iterator[tuple[str, int, str]]:
    poses, sending = decisions.poses, decisions.grid.data.any(axis=2)
    turned = (poses.lines[PHASE].doubts > _DOUBTFUL) & sending & ~decisions.lost
    timing, gain = poses.lines[TIMING].steps, poses.lines[GAIN].steps
    misnamed = set()
    for stated in dict.fromkeys(decisions.modulations):
        users = [k for k, own in enumerate(decisions.modulations) if own == stated]
        if _unsure(decisions, users) and (other := other_modulation(decisions, users)):
            # Users that share a modulation are judged together, unless one fits it beyond doubt.
            for k in [k for k in users if _unsure(decisions, [k])] if len(users) > 1 else users:
                decisions.lost[k] = sending[k]
                misnamed.add(k)
                yield "wrong_modulation", k, f"the data fit {other}, and not {stated}"
    if misnamed:
        poses.forget(
            np.arange(sending.shape[1]),
            sending & np.isin(np.arange(len(sending)), [*misnamed])[:, None],
            FROM_DATA,
        )
        poses.follow()
    for k in sorted(set(range(len(sending))) - misnamed):
        if decisions.lost[k].any():
            yield (
                "blocks_lost",
                k,
                f"{_blocks(decisions.lost[k])} fit no constellation, {_cause(decisions, tracker, k)}",
            )
        if turned[k].any():
            jumps = np.flatnonzero(poses.lines[PHASE].steps[k])
            how = f"steps at block {jumps[0]}" if len(jumps) else "is too faint or unsteady to follow"
            yield "phase_ambiguous", k, f"the phase {how}, which leaves {_blocks(turned[k])} in doubt"
        for block in np.flatnonzero(np.abs(timing[k]) > _TIMING_STEP):
            way = "later" if timing[k, block] > 0 else "earlier"
            yield (
                "timing_step",
                k,
                f"from block {block} the signal comes {abs(timing[k, block]):.0f} sample(s) {way}",
            )
        for block in np.flatnonzero(np.abs(gain[k]) > _GAIN_STEP):
            yield (
                "gain_step",
                k,
                f"the gain changes by {20 * gain[k, block] / np.log(10):+.0f} dB at block {block}",
            )
        if (stretch := poses.reconciled.stretch) is not None:
            yield (
                "cfo_inconsistent",
                k,
                f"the phase turns as if blocks were about {stretch * poses.period:.0f} samples apart, and not {poses.period}",
            )
    if tracker is not None and (hit := _interfered(decisions, tracker)).any():
        for k in range(len(sending)):
            yield "interference", k, f"a signal that is no user's is in {_blocks(hit)}"


def _blocks(marks: Mask) -> str:
    return name_runs("block", np.flatnonzero(marks))


def _cause(decisions: Decisions, tracker: Tracker | None, user: int) -> str:
    sending = np.flatnonzero(decisions.grid.data[user].any(axis=1))
    if decisions.lost[user, sending].all():
        return "so the pilots, prefixes or data_mask may not be those that were sent"
    if tracker is None:
        return "as when the channel moves (only method 'joint' follows it), or samples are lost"
    return "as when samples are lost, the gain or phase steps inside a block, or a user moves too fast"


def _interfered(decisions: Decisions, tracker: Tracker) -> Mask:
    hit = np.zeros(decisions.lost.shape[1], bool)
    for stretch in tracker.stretches:
        if (found := stretch.interference) is not None and not decisions.lost[:, stretch.blocks].any():
            hit[stretch.blocks] = found.over_noise > max(
                1, _INTERFERING * tracker.fading.powers.sum() / found.noise
            )
    return hit


def _unsure(decisions: Decisions, users: list[int]) -> bool:
    """Say whether some user's decisions are in doubt, or lack unit power as a part of the constellation would."""
    for k in users:
        data = decisions.grid.data[k] & decisions.visited[:, None]
        count, gap = max(int(data.sum()), 1), misfit_table(decisions.modulations[k]).half_gap ** 2
        doubt, energy = decisions.doubts[k][data].sum() / count, power(decisions.means[k][data]).sum() / count
        if data.any() and (doubt > _UNSURE * gap or abs(energy + doubt - 1) > 0.02 + 2.5 / np.sqrt(count)):
            return True
    return False
