"""Looks for the cause of a frame's failure. It changes nothing, and names only what it has tested."""

from collections.abc import Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from adaf.phy.errors import Notice
from adaf.phy.frame.model import CellModel
from adaf.phy.frame.views import block_views
from adaf.phy.intake.faults import distortions
from adaf.phy.methods.protocol import Fit, Search
from adaf.phy.monitor.budget import Budget, BudgetSpentError
from adaf.phy.monitor.directions import wrong_directions
from adaf.phy.monitor.misreadings import misreading, timing_offset
from adaf.phy.monitor.residuals import residual_faults
from adaf.phy.monitor.suspect import Cause, Suspect
from adaf.phy.monitor.user_offsets import user_offsets
from adaf.phy.numerics.arrays import Complex
from adaf.phy.records import Diagnosis
from adaf.phy.sync.losses import Loss, Repeats, find_loss

_WORK = 1 << 28  # About two seconds.
_MOST_VIEWS = 4  # A grid is examined in no more training blocks than this.
_MOST_SAMPLES = 1 << 16  # Of a long frame, around its first lost block.
_FOLLOWED = 8  # The detector follows a step of this part of a block, and has then named it.
_EXPLAINED = 0.85  # Pilots that explain this share of a block leave no room for a cause common to all.

DAMAGE = ("blocks_lost", "wrong_modulation")  # What the detector makes of lost samples.
# Warnings that say only what was seen; and those that the detector may give for any damage to the samples.
_SYMPTOMS = {"blocks_lost", "unexplained_signal", "no_pilots_found"}
_SIDE_EFFECTS = {"unexplained_signal", "not_converged", "low_sinr", "interference", "cfo_inconsistent"}
_SIDE_EFFECTS |= {"phase_step", "gain_step", "timing_step", "wrong_modulation", "fell_silent"}
# The side effects that a cause has, if not all of them.
_EFFECTS = dict.fromkeys(
    ("dc_offset", "carrier_leak", "noise_only_antennas"), frozenset({"unexplained_signal"})
)
_EFFECTS["clipping"] = frozenset({"unexplained_signal", "interference", "wrong_modulation"})


@dataclass(frozen=True, eq=False)
class Case:
    """A screened `frame` [B, N, M], with the method's `fit` and the `warnings` of all stages so far.

    `prefixes` are as in `Framed`. `faults` are the warnings of the screening.
    """

    model: CellModel
    frame: Complex
    search: Search
    fit: Fit
    warnings: tuple[Notice, ...]
    prefixes: Complex | None = None
    faults: tuple[Notice, ...] = ()


def diagnose(case: Case) -> Diagnosis:
    """Name the causes that are found, in place of their symptoms, and the results that they make wrong."""
    known = {fault.code for fault in case.faults}
    rows = case.frame.reshape(-1, case.frame.shape[2])[:_MOST_SAMPLES]
    found = [notice for notice in distortions(rows, case.model.antennas) if notice.code not in known]
    known |= {notice.code for notice in found}
    withdrawn: dict[int, str] = {}
    if "real_samples" not in known:
        found += _lost_samples(case)
    if "real_samples" not in known and not any(0 in notice.blocks for notice in found):
        with suppress(BudgetSpentError):
            for notice, spoiled in _pilot_causes(case):
                found.append(notice)
                withdrawn |= dict.fromkeys(spoiled, notice.code)
    if len(withdrawn) == len(case.search.users):  # The frame was misread from its start.
        found = [notice for notice in found if notice.code != "samples_lost"]
    found = list({(notice.code, notice.detail): notice for notice in found}.values())
    causes = {notice.code for notice in found} | (known & {"real_samples", "clipping"})
    return Diagnosis((*found, *_standing(case, causes, withdrawn)), withdrawn)


def _standing(case: Case, causes: set[str], withdrawn: Mapping[int, str]) -> Iterator[Notice]:
    """Yield the warnings that no cause explains."""
    statuses = {k: user.status for k, user in zip(case.search.users, case.fit.users, strict=True)}
    if statuses.keys() <= withdrawn.keys():
        return
    # A warning that explained a status goes with that status.
    explained = {statuses[k] for k in withdrawn} - {statuses[k] for k in statuses.keys() - withdrawn.keys()}
    explained = explained.union(
        *(_EFFECTS.get(cause, _SIDE_EFFECTS) for cause in causes - {*withdrawn.values()})
    )
    users, warnings = case.model.cell.users, [*case.warnings]
    gone = {users[k].user_id for k in withdrawn}
    if len(statuses) == len(users) and {*statuses.values()} == {"not_detected"} and not causes:
        warnings.append(Notice("no_pilots_found", "no user's pilot was found, as stated or otherwise"))
    for warning in warnings:
        if warning.code in _SYMPTOMS and not causes:
            yield replace(warning, detail=f"{warning.detail}. The cause is unknown")
        elif warning.code not in explained and not (warning.user_ids and gone.issuperset(warning.user_ids)):
            yield warning


def _lost_samples(case: Case) -> list[Notice]:
    """Put samples back where the detector lost the frame, and see whether the prefixes repeat again."""
    cell, (count, size, antennas) = case.model.cell, case.frame.shape
    lost = [min(each.blocks, default=0) for each in case.warnings if each.code in DAMAGE]
    lost += [0] * all(user.cfo is None for user in case.fit.users)
    if not lost or count < 2 or not cell.cp_length or (case.prefixes is None and not max(lost)):
        return []
    half = _MOST_SAMPLES // (2 * size) + 1
    blocks = np.arange(max(min(lost) - half, 0), min(min(lost) + half, count))
    prefixes = cell.prefixes_of(count)[blocks]
    bodies = np.cumsum(prefixes + size) - size
    stream = np.zeros((bodies[-1] + size, antennas), np.complex64)
    for block, body, prefix in zip(blocks, bodies, prefixes, strict=True):
        stream[body : body + size] = case.frame[block]
        if case.prefixes is not None and block and prefix:
            stream[body - prefix : body] = case.prefixes[block - 1, -prefix:]
    slack = cell.cp_length * (case.prefixes is not None)
    loss = find_loss(Repeats(stream, size, cell.cp_length), bodies, prefixes, slack)
    # Prefixes that are out of place from the start show only that the frame is late.
    if loss is None or not (loss.exact or (blocks[loss.block] if slack else max(lost)) > 1):
        return []
    if abs(loss.count) <= size // _FOLLOWED and any(each.code == "timing_step" for each in case.warnings):
        return []
    block = int(blocks[loss.block])
    if not loss.exact and (not slack or abs(block - max(lost)) == 1):
        block = max(lost)
    return [loss_notice(replace(loss, block=block), "block")]


def loss_notice(loss: Loss, noun: str) -> Notice:
    what = f"{abs(loss.count)} sample(s) were {'lost' if loss.count > 0 else 'added'} in"
    what = what if loss.exact else "samples were lost or added in or next to"
    detail = f"{what} {noun} {loss.block}: with that undone, the later {noun}s are in their places again"
    return Notice("samples_lost", detail, blocks=(loss.block,))


def _pilot_causes(case: Case) -> Iterator[tuple[Notice, list[int]]]:
    model, fit, budget = case.model, case.fit, Budget(_WORK)
    results = dict(zip(case.search.users, fit.users, strict=True))
    views = [view for view in block_views(model.cell, fit.taps) if results.keys() & view.own]
    views.sort(key=lambda view: all(results[k].cfo is not None for k in results.keys() & view.own))
    for view in views[:_MOST_VIEWS]:
        seen = model if view.cell is model.cell else CellModel(view.cell, model.dropped)
        own = {index: results[k] for index, k in enumerate(view.users) if k in results}
        suspect = Suspect(
            seen, case.frame[view.block], case.search.max_cfo, own, budget, model.cell.first_tap
        )
        causes = _causes(suspect, fit)
        # These take a fit of their own, so they wait for a method to say that something is left over.
        for cause in causes or (residual_faults(suspect) if fit.left_over else []):
            spoiled = [view.users[index] for index in cause.spoiled]
            names = [model.cell.users[k].user_id for k in spoiled if len(spoiled) < len(results)]
            yield Notice(cause.code, cause.detail, cause.fields, cause.values or {}, tuple(names)), spoiled


def _causes(suspect: Suspect, fit: Fit) -> list[Cause]:
    # Where most users are found and they explain the block, only the others need looking into.
    most = len(suspect.results) / 2 < len(suspect.explained) < len(suspect.results)
    if most and not fit.warnings and sum(suspect.explained.values()) > _EXPLAINED:
        return user_offsets(suspect)
    if cause := misreading(suspect):
        return [cause]
    # Delays that were found have followed whoever was found.
    timing = None if fit.taps and suspect.explained else timing_offset(suspect)
    if timing and timing.spoiled:
        return [timing]
    late = [timing] if timing else []
    if turned := wrong_directions(suspect, directed=fit.directed):
        return [*late, turned]
    # With Zadoff-Chu pilots a delay passes for a CFO and the reverse, so only one of them is named.
    if late and suspect.stated.gains().sum(axis=0).max() > _EXPLAINED:
        return late
    return user_offsets(suspect) or late
