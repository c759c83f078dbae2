"""Runs a method that knows only the paper's frame on a grid, one training block at a time."""

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property, lru_cache
from typing import Any

import numpy as np

from adaf.phy.frame.model import CellModel
from adaf.phy.frame.views import View, block_views
from adaf.phy.methods.joint.estimator import Joint
from adaf.phy.methods.protocol import Fit, Method, Search, UserFit
from adaf.phy.methods.verdicts import status_notices
from adaf.phy.numerics.arrays import Complex
from adaf.phy.records import ChannelEstimate


class Blockwise:
    """Where the cell states no taps, the joint fit finds them first."""

    def __init__(self, kind: Callable[[CellModel], Method], model: CellModel) -> None:
        self._model = model

        @lru_cache(maxsize=4)
        def methods(taps: range | None) -> list[tuple[View, Method]]:
            return [
                (view, kind(CellModel(view.cell, model.dropped))) for view in block_views(model.cell, taps)
            ]

        self._methods = methods

    @cached_property
    def _joint(self) -> Joint:
        return Joint(self._model)

    def fit(self, frame: Complex, search: Search) -> Fit:
        cell, taps, parts, links = self._model.cell, None, [], []
        found: dict[int, UserFit] = {}
        if cell.num_taps is None:
            taps = self._joint.taps(self._joint.cold(self._model.stack(frame), Search((), search.max_cfo)))
        for view, method in self._methods(taps):
            if own := [k for k in view.own if k in search.users]:
                parts.append(
                    method.fit(
                        frame[view.block, None], replace(search, users=[*map(view.users.index, own)], last={})
                    )
                )
                found |= zip(own, parts[-1].users, strict=True)
                links += [self._placed(link, view) for link in parts[-1].links]
        users = tuple(found.get(k) or UserFit("no_training_block") for k in search.users)
        restated = {user.status for user in users} - {"underdetermined"}
        warnings = [each for part in parts for each in part.warnings if each.code not in restated]
        return Fit(
            users,
            (*warnings, *status_notices(cell, search, users)),
            any(part.suspect for part in parts),
            tuple(_together(links)),
            taps,
            any(part.directed for part in parts),
        )

    def _placed(self, link: ChannelEstimate, view: View) -> ChannelEstimate:
        users, start = [view.users[k] for k in link.users], self._model.cell.grid.starts[view.block]
        return replace(link, users=users, blocks=np.array([view.block]), origins=link.origins + start)


def _together(links: list[ChannelEstimate]) -> list[ChannelEstimate]:
    """Merge the links of users heard in turn at the antennas themselves, since their data overlap."""
    users = [user for link in links for user in link.users]
    if len(links) < 2 or len(set(users)) < len(users):
        return links
    if any(link.combiner is not None or link.taps.shape[1:] != links[0].taps.shape[1:] for link in links):
        return links
    fields = ("blocks", "origins", "cfos", "within_cfos", "within_stds", "taps", "noise")
    joined: dict[str, Any] = {
        name: np.concatenate([getattr(link, name) for link in links]) for name in fields
    }
    return [replace(links[0], users=users, **joined)]
