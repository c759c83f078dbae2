"""Says what was seen to go wrong in a frame's blocks. Finding the cause is for the diagnosis."""

from collections.abc import Iterable, Iterator, Mapping
from typing import NamedTuple

import numpy as np

from adaf.phy.errors import Notice, name_runs
from adaf.phy.frame.cell import Cell
from adaf.phy.monitor.losses import TIMING_STEP
from adaf.phy.numerics.arrays import Mask, Real
from adaf.phy.tracking.outcome import Outcome
from adaf.phy.tracking.steps import DOUBTFUL
from adaf.phy.tracking.track import PHASE_STEP

_GAIN_STEP = 0.2  # In nepers, for a warning. A compressing amplifier gives under 2 dB.
_MANY_ERRORS = 0.1  # As a symbol error rate.

_ENDINGS = {
    "wrong_modulation": ". Their LLRs are 0; correct modulation",
    "fell_silent": ". Their LLRs are 0 there",
    "blocks_lost": ". Their LLRs are 0 there",
    "phase_ambiguous": ". Data show a phase only within a quarter turn, so the bits may be wrong there, and "
    "the LLRs say so. Pilots in later blocks would settle it",
    "phase_step": ". Pilots or the prefixes showed by how much, and it was followed",
    "timing_step": ". This was followed",
    "gain_step": ". This was followed",
    "cfo_inconsistent": "; check cp_length or prefixes. The CFOs given are those within blocks",
    "interference": ". It was nulled",
    "low_sinr": ". The SINR is too low for the modulation, and the LLRs say so",
}
_FIELDS = {"wrong_modulation": ("modulation",), "cfo_inconsistent": ("cp_length", "prefixes")}


class Trouble(NamedTuple):
    """What went wrong for a `user`, by its index in the cell, and in which `blocks`."""

    code: str
    user: int
    detail: str
    blocks: tuple[int, ...] = ()


class Findings(NamedTuple):
    """The blocks that are `lost` and their chances of wrong `turns` [K, B], the symbol error `rates` to
    expect in the rest [K], and the `modulations` that some users' data fit better than the stated one."""

    lost: Mask
    turns: Real
    rates: Real
    modulations: Mapping[int, str]


def list_troubles(outcome: Outcome, findings: Findings) -> Iterator[Trouble]:
    phase, timing, gain = outcome.track.lines
    steps = (phase.steps != 0) | (timing.steps != 0) | (gain.steps != 0)
    marked = findings.lost | outcome.symbols.silent | (findings.turns > DOUBTFUL) | steps | outcome.interfered
    troubled = marked.any(axis=1) | (findings.rates > _MANY_ERRORS) | (outcome.track.spacing is not None)
    for k in np.flatnonzero(troubled).tolist():
        for code, detail, blocks in _troubles(outcome, findings, k):
            named = detail.format(name_runs("block", blocks)) if blocks else detail
            yield Trouble(code, outcome.link.users[k], named, tuple(blocks))


def summarise(cell: Cell, troubles: Iterable[Trouble]) -> list[Notice]:
    """Return one warning for each kind of trouble."""
    kinds: dict[str, list[Trouble]] = {}
    for trouble in troubles:
        kinds.setdefault(trouble.code, []).append(trouble)
    notices = []
    for code, found in kinds.items():
        names: dict[str, list[str]] = {}
        for trouble in found:
            names.setdefault(trouble.detail, []).append(cell.users[trouble.user].user_id)
        notices.append(
            Notice(
                code,
                "; ".join(f"users {own}: {detail}" for detail, own in names.items()) + _ENDINGS[code],
                _FIELDS.get(code, ()),
                user_ids=tuple(dict.fromkeys(cell.users[trouble.user].user_id for trouble in found)),
                blocks=tuple(sorted({block for trouble in found for block in trouble.blocks})),
            )
        )
    return notices


def _troubles(outcome: Outcome, findings: Findings, k: int) -> Iterator[tuple[str, str, list[int]]]:
    """Yield each code of one user, its detail with a place for the blocks, and those."""
    allocation, track, silent, lost = (
        outcome.allocation,
        outcome.track,
        outcome.symbols.silent[k],
        findings.lost[k],
    )
    phase, timing, gain = (each.steps[k] for each in track.lines)
    if other := findings.modulations.get(k):
        yield "wrong_modulation", f"the data fit {other}, and not {allocation.modulations[k]}", []
        return
    if silent.any():
        yield "fell_silent", "nothing is heard in {}", _blocks(silent)
    if lost.any():
        yield "blocks_lost", "no constellation fits {}", _blocks(lost)
    if turned := _blocks((findings.turns[k] > DOUBTFUL) & (allocation.counts[k] > 0) & ~lost & ~silent):
        how = (
            f"steps at block {_blocks(phase != 0)[0]}"
            if phase.any()
            else "is too faint or unsteady to follow"
        )
        yield "phase_ambiguous", f"the phase {how}, which leaves {{}} in doubt", turned
    elif (jumps := _blocks(np.abs(phase) > PHASE_STEP)) and not timing.any():
        degrees = np.degrees(np.angle(np.exp(1j * phase[jumps[0]])))
        yield "phase_step", f"the phase steps by {10 * round(degrees / 10):+d}° at {{}}", jumps[:1]
    for block in _blocks(np.abs(timing) > TIMING_STEP):
        way = "later" if timing[block] > 0 else "earlier"
        yield "timing_step", f"from {{}} the signal comes {abs(timing[block]):.0f} sample(s) {way}", [block]
    for block in _blocks((np.abs(gain) > _GAIN_STEP) & np.logical_or.accumulate(~lost[::-1])[::-1]):
        yield "gain_step", f"the gain changes by {20 * gain[block] / np.log(10):+.0f} dB at {{}}", [block]
    if track.spacing is not None:
        apart = f"about {track.spacing * allocation.period:.0f} samples apart, and not {allocation.period}"
        yield "cfo_inconsistent", f"the phase turns as if blocks were {apart}", []
    if outcome.interfered.any():
        yield "interference", "a signal that is no user's is in {}", _blocks(outcome.interfered)
    if (rate := findings.rates[k]) > _MANY_ERRORS:
        yield "low_sinr", f"about {round(rate, 1):.0%} of the symbols will be wrong", []


def _blocks(marks: Mask) -> list[int]:
    blocks: list[int] = np.flatnonzero(marks).tolist()
    return blocks
