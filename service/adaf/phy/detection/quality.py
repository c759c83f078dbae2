"""Judges a detected frame, and names the blocks that cannot be trusted and why."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from adaf.phy.detection.alignment import FROM_DATA, GAIN
from adaf.phy.detection.decisions import Decisions
from adaf.phy.detection.losses import TIMING_STEP, UNSURE, give_up_blocks
from adaf.phy.detection.modulation import other_modulation
from adaf.phy.detection.steps import DOUBTFUL
from adaf.phy.detection.tracker import Tracker
from adaf.phy.errors import Notice, name_runs
from adaf.phy.frame.cell import Cell
from adaf.phy.numerics.arrays import Mask, Real

_NO_DOUBT = 2e-3  # A chance of a wrong quarter turn that is ignored.
# Steps worth a warning: in radians, and in nepers (a compressing amplifier gives under 2 dB).
_PHASE_STEP, _GAIN_STEP = np.pi / 8, 0.2
# Interference is named once it has this share of the users' power, and is above the noise.
_INTERFERING = 0.1
# A user is silent once its gain has fallen by this many nepers (20 dB), and its errors are this large.
_SILENT, _HOPELESS = 2.3, 0.3
_NEARLY_ALL = 0.8
_ONE_RING = 0.15  # Random 16-QAM's power has twice this variance, and denser constellations' more.
# Decisions' mean power may be this far from 1, plus this many times what chance gives a unit variance.
_POWER_ERROR, _POWER_DEVIATIONS = 0.02, 2.5


def block_doubts(lost: Mask, chances: Real) -> Real:
    """Return the chance [K, B] that a block's symbols say nothing, from its `chances` of a wrong turn."""
    # A half turn spoils every bit, which counts twice. And the chance rests on a guess at how often radios
    # step, so one that is worth a warning leaves no bit worth having.
    turned = np.minimum(2 * chances + (chances / DOUBTFUL) ** 2, 1)
    return np.where(lost, 1.0, turned * (turned > _NO_DOUBT))


class Trouble(NamedTuple):
    """What went wrong for a `user`, by its index in the cell, and in which `blocks`."""

    code: str
    user: int
    detail: str
    blocks: tuple[int, ...] = ()


def review(decisions: Decisions, tracker: Tracker | None) -> list[Trouble]:
    """List the users' troubles. Data of another modulation are marked lost."""
    found = [*_misnamed(decisions)]
    found += _disturbances(decisions, tracker, {trouble.user for trouble in found})
    return [trouble._replace(user=decisions.link.users[trouble.user]) for trouble in found]


def summarise(cell: Cell, troubles: Sequence[Trouble]) -> list[Notice]:
    """Return one warning for each kind of trouble."""
    found: dict[tuple[str, str], list[str]] = {}
    for code, user, detail, _ in troubles:
        found.setdefault((code, detail), []).append(cell.users[user].user_id)
    merged: dict[str, list[str]] = {}
    for (code, detail), names in found.items():
        merged.setdefault(code, []).append(f"users {names}: {detail}")
    return [Notice(code, "; ".join(details) + _ADVICE[code]) for code, details in merged.items()]


_ADVICE = {
    "wrong_modulation": ". Their LLRs are 0; correct modulation",
    "fell_silent": ". Their LLRs are 0 there",
    "blocks_lost": ". Their LLRs are 0 there",
    "phase_ambiguous": ". Data show a phase only within a quarter turn, so the bits may be wrong there, and "
    "the LLRs say so. Pilots in later blocks would settle it",
    "phase_step": ", as when a radio retunes. Pilots or the prefixes showed by how much, and it was followed",
    "timing_step": ", as when a radio drops or repeats samples, or a prefix is not as stated. "
    "This was followed",
    "gain_step": ", as when a radio's gain changes, or pilots are sent at another scale than the cell's. "
    "This was followed",
    "cfo_inconsistent": "; check cp_length or prefixes. The CFOs given are those within blocks",
    "interference": ". It was nulled",
}


def _misnamed(decisions: Decisions) -> Iterator[Trouble]:
    sending, unsure = decisions.counts > 0, _unsure(decisions)
    wrong = np.zeros_like(unsure)
    for stated in dict.fromkeys(decisions.modulations):
        # Users that share a modulation are judged together, unless one fits it beyond doubt.
        sharing = [k for k, own in enumerate(decisions.modulations) if own == stated]
        users = [k for k in sharing if unsure[k]]
        if users and (other := other_modulation(decisions, users)):
            # Where nearly all are wrong, the rest fit by chance.
            users = sharing if len(users) >= _NEARLY_ALL * len(sharing) else users
            wrong[users], decisions.lost[users] = True, sending[users]
            yield from (
                Trouble("wrong_modulation", k, f"the data fit {other}, and not {stated}") for k in users
            )
    if wrong.any():
        decisions.poses.forget(np.arange(sending.shape[1]), sending & wrong[:, None], FROM_DATA)
        decisions.poses.follow()


def _disturbances(decisions: Decisions, tracker: Tracker | None, skipped: set[int]) -> Iterator[Trouble]:
    poses, sending = decisions.poses, (decisions.counts > 0) & decisions.visited
    (phase, timing, gain), doubts = poses.lines, poses.turn_doubts()
    silent = sending & (poses.current[GAIN] < -_SILENT) & (decisions.expected > _HOPELESS)
    give_up_blocks(decisions, silent)
    lost, hit = decisions.lost & ~silent, None if tracker is None else _interfered(decisions, tracker)
    decisions.lost |= silent
    marked = (
        decisions.lost | (doubts > DOUBTFUL) | (phase.steps != 0) | (timing.steps != 0) | (gain.steps != 0)
    )
    if not (marked.any() or poses.reconciled.stretch or (hit is not None and hit.any())):
        return
    for k in sorted(set(range(len(sending))) - skipped):
        if silent[k].any():
            yield _in_blocks("fell_silent", k, "nothing is heard in {}", silent[k])
        if lost[k].any():
            yield _in_blocks(
                "blocks_lost", k, "no constellation fits {}, " + _cause(lost[k], sending[k], tracker), lost[k]
            )
        if (turned := (doubts[k] > DOUBTFUL) & sending[k] & ~decisions.lost[k]).any():
            jumps = np.flatnonzero(phase.steps[k])
            how = f"steps at block {jumps[0]}" if len(jumps) else "is too faint or unsteady to follow"
            yield _in_blocks("phase_ambiguous", k, f"the phase {how}, which leaves {{}} in doubt", turned)
        elif len(jumps := np.flatnonzero(np.abs(phase.steps[k]) > _PHASE_STEP)) and not timing.steps[k].any():
            degrees = np.degrees(np.angle(np.exp(1j * phase.steps[k, jumps[0]])))
            yield Trouble(
                "phase_step",
                k,
                f"the phase steps by {10 * round(degrees / 10):+d}° at block {jumps[0]}",
                (int(jumps[0]),),
            )
        for block in np.flatnonzero((np.abs(timing.steps[k]) > TIMING_STEP) & ~silent[k]).tolist():
            step = timing.steps[k, block]
            way = "later" if step > 0 else "earlier"
            detail = f"from block {block} the signal comes {abs(step):.0f} sample(s) {way}"
            yield Trouble("timing_step", k, detail, (block,))
        for block in np.flatnonzero(
            (np.abs(gain.steps[k]) > _GAIN_STEP) & ~silent[k].any() & ~lost[k]
        ).tolist():
            detail = f"the gain changes by {20 * gain.steps[k, block] / np.log(10):+.0f} dB at block {block}"
            yield Trouble("gain_step", k, detail, (block,))
        if (stretch := poses.reconciled.stretch) is not None:
            apart = f"about {stretch * poses.period:.0f} samples apart, and not {poses.period}"
            yield Trouble("cfo_inconsistent", k, f"the phase turns as if blocks were {apart}")
        if hit is not None and hit.any():
            yield _in_blocks("interference", k, "a signal that is no user's is in {}", hit)


def _in_blocks(code: str, user: int, template: str, marks: Mask) -> Trouble:
    blocks = np.flatnonzero(marks).tolist()
    return Trouble(code, user, template.format(name_runs("block", blocks)), tuple(blocks))


def _cause(lost: Mask, sending: Mask, tracker: Tracker | None) -> str:
    if lost[sending].all():
        return "so the pilots, prefixes or data_mask may not be those that were sent"
    if tracker is None:
        return "as when the channel moves (only method 'joint' follows it), or samples are lost"
    return "as when samples are lost, the gain or phase steps inside a block, or a user moves too fast"


def _interfered(decisions: Decisions, tracker: Tracker) -> Mask:
    hit = np.zeros(decisions.lost.shape[1], bool)
    for stretch in tracker.stretches:
        found = stretch.interference
        if found is not None and not decisions.poses.disturbances[:, stretch.blocks].any():
            least = max(1, _INTERFERING * tracker.fading.powers.sum() / found.noise)
            hit[stretch.blocks] = found.over_noise > least
    return hit


def _unsure(decisions: Decisions) -> Mask:
    """Mark the users whose decisions are in doubt, or keep to a part of the constellation."""
    visited, verdicts = decisions.visited, decisions.verdicts
    counts = decisions.counts @ visited
    # Within blocks, since a step of gain can move all symbols from one ring to another.
    spreads = verdicts.squares - verdicts.energy**2 / np.maximum(decisions.counts, 1)
    doubt, energy, spread = (
        np.stack([verdicts.doubt, verdicts.energy, spreads]) @ visited / np.maximum(counts, 1)
    )
    unsure = doubt > UNSURE * decisions.gaps
    unsure |= (decisions.alphabets.sizes > 2) & (spread < _ONE_RING)
    unsure |= np.abs(energy + doubt - 1) > _POWER_ERROR + _POWER_DEVIATIONS / np.sqrt(np.maximum(counts, 1))
    marked: Mask = unsure & (counts > 0)
    return marked
