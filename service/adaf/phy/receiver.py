"""The receiver's public face: checks samples once, runs the pipeline, and shapes its results."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from adaf.phy.demapping import demap
from adaf.phy.errors import InputError, Notice
from adaf.phy.frame.cell import Cell
from adaf.phy.intake.framing import Framed, Layout, to_frame, to_pilots
from adaf.phy.intake.screening import Screened, screen
from adaf.phy.methods import DEFAULT_METHOD
from adaf.phy.methods.protocol import Search, UserFit
from adaf.phy.monitor.quality import Detected, Followed
from adaf.phy.numerics.arrays import Array
from adaf.phy.pipeline import Pipeline, Reception, Task
from adaf.phy.records import UserState
from adaf.phy.results import Detection, Estimate, Stage, UserDetection, UserEstimate


class Include(NamedTuple):
    llrs: bool
    equalized: bool
    block_sinr: bool


class Receiver:
    """Estimates CFOs and detects data for one cell.

    What depends only on the cell is computed on first use and kept. Threads may share a receiver.
    """

    def __init__(self, cell: Cell) -> None:
        self.cell, self._pipeline = cell, Pipeline(cell.in_scale())

    def estimate(
        self,
        training_block: ArrayLike | None = None,
        *,
        frame: ArrayLike | None = None,
        method: str = DEFAULT_METHOD,
        user_ids: Sequence[str] | None = None,
        max_cfo: float = 0.5,
        include_weights: bool = True,
        ignore_antennas: Sequence[int] = (),
        layout: Layout | None = None,
    ) -> Estimate:
        """Find each user's CFO, within ±`max_cfo` subcarrier spacings, from its pilots.

        Give a `training_block` [N, M], or a `frame` [B, N, M] of any grid. `layout` describes samples that
        are arranged otherwise. Raises `InputError` on bad input.
        """
        users = self._users(user_ids, max_cfo)
        if (training_block is None) == (frame is None):
            given = "neither" if frame is None else "both"
            raise InputError(
                "invalid_value", f"{given} of training_block and frame came; expected exactly one"
            )
        field, samples = ("training_block", training_block) if frame is None else ("frame", frame)
        cell = self._pipeline.cell
        framed = to_pilots(samples, cell, layout, field=field, max_cfo=max_cfo)  # type: ignore[arg-type]
        clean = screen(framed.frame, cell, ignore_antennas, field=field)
        # Pilots in several blocks, or beside data, are followed as data are.
        following = method == DEFAULT_METHOD and (
            len(clean.frame) > 1 or self._pipeline.model(clean.dropped).beside_data
        )
        search = Search(users, float(max_cfo), include_weights, clean.gain, following)
        reception = self._pipeline.receive(Task(method, search, clean))
        results = tuple(
            self._estimate_of(k, fit, reception.detected.users.get(k), clean.dropped, reception.stages[k])
            for k, fit in zip(users, _standing(reception, framed), strict=True)
        )
        return Estimate(method, results, _warnings(framed, clean, reception))

    def detect(
        self,
        frame: ArrayLike,
        *,
        method: str = DEFAULT_METHOD,
        user_ids: Sequence[str] | None = None,
        max_cfo: float = 0.5,
        include_llrs: bool = False,
        include_equalized: bool = False,
        include_block_sinr: bool = False,
        ignore_antennas: Sequence[int] = (),
        layout: Layout | None = None,
        last: Mapping[str, UserState] | None = None,
    ) -> Detection:
        """Synchronise on a frame [B, N, M], and detect its data.

        `layout` describes samples that are arranged otherwise. `last` is the `states` of the frame
        before, which save time. Raises `InputError` on bad input.
        """
        include = Include(include_llrs, include_equalized, include_block_sinr)
        return self._detect(frame, method, user_ids, max_cfo, include, ignore_antennas, layout, last)[0]

    def _detect(
        self,
        frame: ArrayLike,
        method: str,
        user_ids: Sequence[str] | None,
        max_cfo: float,
        include: Include,
        ignore_antennas: Sequence[int],
        layout: Layout | None,
        last: Mapping[str, UserState] | None = None,
    ) -> tuple[Detection, Detected]:
        """Return the detector's own view too, for the plots."""
        cell, users = self._pipeline.cell, self._users(user_ids, max_cfo)
        if any(cell.users[k].transform_precoding for k in users):
            detail = (
                "the cell has a user with transform precoding; expected its slots at /pusch or decode_pusch"
            )
            raise InputError("invalid_value", detail)
        framed = to_frame(frame, cell, layout, field="frame", max_cfo=max_cfo, min_blocks=2)
        clean = screen(framed.frame, cell, ignore_antennas, field="frame")
        known = {k: last[user.user_id] for k, user in enumerate(cell.users) if last and user.user_id in last}
        search = Search(users, float(max_cfo), gain=clean.gain, detecting=True, with_data=True, last=known)
        reception = self._pipeline.receive(Task(method, search, clean, clean.alike(framed.prefixes)))
        fits = _standing(reception, framed)
        results = tuple(
            self._detection_of(k, fit, reception.detected.users.get(k), include, reception.stages[k])
            for k, fit in zip(users, fits, strict=True)
        )
        states = {
            user.user_id: UserState(user.cfo, fit.warm_start)
            for user, fit in zip(results, fits, strict=True)
            if user.cfo is not None
        }
        return Detection(method, results, _warnings(framed, clean, reception), states), reception.detected

    def _users(self, user_ids: Sequence[str] | None, max_cfo: float) -> list[int]:
        self.cell.check_search(max_cfo)
        return self.cell.user_indices(user_ids)

    def _common(self, fit: UserFit, followed: Followed | None) -> dict[str, Any]:
        """Return what estimates and detections share: the frame's word, or else the pilots'."""
        cfo = (fit.cfo or 0.0) if followed is None else followed.cfo
        return {
            "cfo": cfo,
            "cfo_hz": cfo * self.cell.subcarrier_spacing_hz,
            "cfo_std": (followed or fit).cfo_std,
            "delay": None if fit.delay is None else fit.delay + (followed.drift if followed else 0),
            "clock_ppm": followed and followed.clock_ppm,
            "doppler_spread_hz": followed and followed.doppler_spread_hz,
        }

    def _estimate_of(
        self, index: int, fit: UserFit, followed: Followed | None, dropped: tuple[int, ...], stage: Stage
    ) -> UserEstimate:
        user_id, weights = self.cell.users[index].user_id, fit.weights
        if fit.cfo is None:
            return UserEstimate(user_id, fit.status, stage=stage)
        if weights is not None and dropped:
            weights = np.zeros((self.cell.num_antennas, weights.shape[1]), np.complex64)
            weights[self._pipeline.model(dropped).antennas] = fit.weights
        sinr_db = (_decibels(followed.variance) if followed else None) or fit.sinr_db
        return UserEstimate(
            user_id, fit.status, sinr_db=sinr_db, weights=weights, stage=stage, **self._common(fit, followed)
        )

    def _detection_of(
        self,
        index: int,
        fit: UserFit,
        followed: Followed | None,
        include: Include,
        stage: Stage | None = None,
    ) -> UserDetection:
        cell, user, (llrs, equalized, block_sinr) = self.cell, self.cell.users[index], include
        if fit.cfo is None or followed is None:
            return UserDetection(user.user_id, fit.status, stage=stage)
        decided = demap(followed.data, user.modulation or cell.modulation, cell.bit_mapping, llrs)
        rows = len(followed.data.values) // len(cell.bins)

        def shaped(values: Array) -> Array:
            return values if user.data_mask is not None else values.reshape(rows, -1 if rows else 0)

        return UserDetection(
            user.user_id,
            fit.status,
            sinr_db=_decibels(followed.variance),
            evm=decided.evm,
            symbols=shaped(decided.symbols),
            bits=shaped(decided.bits),
            llrs=None if decided.llrs is None else shaped(decided.llrs),
            equalized=shaped(followed.data.values) if equalized else None,
            block_sinr_db=tuple(map(_decibels, followed.block_variances.tolist())) if block_sinr else None,
            stage=stage,
            **self._common(fit, followed),
        )


def _standing(reception: Reception, framed: Framed) -> list[UserFit]:
    """Return the pilots' fits under the final statuses, with delays counted from the stated timing."""
    fits = [
        fit if status == fit.status else UserFit(status)
        for fit, status in zip(reception.fit.users, reception.statuses.values(), strict=True)
    ]
    return [
        replace(fit, delay=fit.delay - framed.advance) if framed.advance and fit.delay is not None else fit
        for fit in fits
    ]


def _warnings(framed: Framed, clean: Screened, reception: Reception) -> tuple[Notice, ...]:
    return tuple(dict.fromkeys([*framed.warnings, *clean.warnings, *reception.warnings]))


def _decibels(variance: float) -> float | None:
    """Return the SINR for an error variance, which is NaN where there are no data."""
    return None if math.isnan(variance) else -10 * math.log10(variance)
