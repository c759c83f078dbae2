"""The receiver: checks samples once, runs a method, and shapes its results."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import lru_cache, partial
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from adaf.phy.detection.demapper import demap
from adaf.phy.detection.detector import Detected, Followed, detect
from adaf.phy.detection.quality import summarise
from adaf.phy.errors import InputError, Notice
from adaf.phy.frame.cell import Cell
from adaf.phy.frame.model import CellModel
from adaf.phy.frame.qam import decodable_variance
from adaf.phy.intake.framing import Framed, Layout, to_frame, to_pilots
from adaf.phy.intake.screening import Screened, screen
from adaf.phy.methods import DEFAULT_METHOD, METHODS, build_method
from adaf.phy.methods.protocol import Fit, Method, Search, UserFit
from adaf.phy.monitor.causes import diagnose
from adaf.phy.numerics.arrays import Array
from adaf.phy.results import Detection, Estimate, UserDetection, UserEstimate


class Include(NamedTuple):
    llrs: bool
    equalized: bool
    block_sinr: bool


class Receiver:
    """Estimates CFOs and detects data for one cell.

    What depends only on the cell is computed on first use and kept. Threads may share a receiver.
    """

    def __init__(self, cell: Cell) -> None:
        self.cell, self._cell = cell, cell.in_scale()
        models = lru_cache(maxsize=2)(partial(CellModel, self._cell))
        self._model: Callable[[tuple[int, ...]], CellModel] = models
        self._method: Callable[[str, tuple[int, ...]], Method] = lru_cache(maxsize=len(METHODS) + 1)(
            lambda method, dropped: build_method(method, models(dropped))
        )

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
        framed = to_pilots(samples, self._cell, layout, field=field, max_cfo=max_cfo)  # type: ignore[arg-type]
        clean = screen(framed.frame, self._cell, ignore_antennas, field=field)
        # Pilots in several blocks, or beside data, are followed as data are.
        following = method == DEFAULT_METHOD and (
            len(clean.frame) > 1 or self._model(clean.dropped).beside_data
        )
        search = Search(users, float(max_cfo), include_weights, clean.gain, following)
        fit, detected = self._run(method, clean, search, framed, pilots_only=True)
        results = tuple(
            self._estimate_of(k, user, detected.users.get(k), clean)
            for k, user in zip(users, fit.users, strict=True)
        )
        return Estimate(
            method, results, tuple(dict.fromkeys([*framed.warnings, *clean.warnings, *fit.warnings]))
        )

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
    ) -> Detection:
        """Synchronise on a frame [B, N, M], and detect its data.

        `layout` describes samples that are arranged otherwise. Raises `InputError` on bad input.
        """
        include = Include(include_llrs, include_equalized, include_block_sinr)
        return self._detect(frame, method, user_ids, max_cfo, include, ignore_antennas, layout)[0]

    def _detect(
        self,
        frame: ArrayLike,
        method: str,
        user_ids: Sequence[str] | None,
        max_cfo: float,
        include: Include,
        ignore_antennas: Sequence[int],
        layout: Layout | None,
    ) -> tuple[Detection, Detected]:
        """Return the detector's own view too, for the plots."""
        search = Search(self._users(user_ids, max_cfo), float(max_cfo), detecting=True, with_data=True)
        framed = to_frame(frame, self._cell, layout, field="frame", max_cfo=max_cfo, min_blocks=2)
        clean = screen(framed.frame, self._cell, ignore_antennas, field="frame")
        search = replace(search, gain=clean.gain)
        fit, detected = self._run(method, clean, search, framed, pilots_only=False)
        users = tuple(
            self._detection_of(k, user, detected.users.get(k), include)
            for k, user in zip(search.users, fit.users, strict=True)
        )
        return Detection(
            method, users, tuple(dict.fromkeys([*framed.warnings, *clean.warnings, *fit.warnings]))
        ), detected

    def _run(
        self, method: str, clean: Screened, search: Search, framed: Framed, *, pilots_only: bool
    ) -> tuple[Fit, Detected]:
        cell, detected = self._cell, Detected()
        fit = self._fit(method, clean, search)
        for user in fit.users:
            user.delay = None if user.delay is None else user.delay - framed.advance
        if fit.links:
            grid = cell.grid_of(len(clean.frame))
            blocks = np.flatnonzero(grid.has_pilot.any(axis=(0, 2)) | (not pilots_only))
            prefixes = None if pilots_only else clean.alike(framed.prefixes)
            detected = detect(cell, grid, fit.links, clean.frame, blocks, prefixes)
            fit.suspect |= any(
                user.variance > decodable_variance(cell.users[k].modulation or cell.modulation)
                for k, user in detected.users.items()
            )
        # Delays that were found, and data that fit, leave nothing to explain but noise.
        if fit.taps and fit.links and not fit.warnings and not detected.troubles and not fit.left_over:
            fit.suspect = any(user.cfo is None for user in fit.users)
        self._review(fit, clean, search)
        standing = {k: slot for slot, k in enumerate(search.users) if fit.users[slot].cfo is not None}
        for k in () if pilots_only else standing:
            if (status := detected.status(k)) != "ok":
                fit.users[standing[k]] = UserFit(status)
        fit.warnings += summarise(cell, [each for each in detected.troubles if each.user in standing])
        return fit, detected

    def _fit(self, method: str, clean: Screened, search: Search) -> Fit:
        return self._method(method, clean.dropped).fit(clean.frame, search)

    def _users(self, user_ids: Sequence[str] | None, max_cfo: float) -> list[int]:
        self.cell.check_search(max_cfo)
        return self.cell.user_indices(user_ids)

    def _review(self, fit: Fit, clean: Screened, search: Search) -> None:
        if not fit.suspect and "not_detected" not in [user.status for user in fit.users]:
            return
        diagnose(self._model(clean.dropped), clean.frame, search, fit)
        explained = any(warning.code != "untrained" for warning in fit.warnings)
        if (
            len(fit.users) == len(self.cell.users)
            and not explained
            and all(user.status == "not_detected" for user in fit.users)
        ):
            detail = (
                "no user's pilot was found: either nobody is sending, or the cell's pilots, its number of "
                "antennas or the block's start are not those of these samples"
            )
            fit.warnings.append(Notice("no_pilots_found", detail))

    def _common(self, fit: UserFit, followed: Followed | None) -> dict[str, Any]:
        """Return what estimates and detections share: the frame's word, or else the pilots'."""
        cfo, std, delay = fit.cfo or 0.0, fit.cfo_std, fit.delay
        more = {}
        if followed is not None:
            cfo, std, delay = (
                followed.cfo,
                followed.cfo_std,
                None if delay is None else delay + followed.drift,
            )
            more = {"clock_ppm": followed.clock_ppm, "doppler_spread_hz": followed.doppler_spread_hz}
        return {
            "cfo": cfo,
            "cfo_hz": cfo * self.cell.subcarrier_spacing_hz,
            "cfo_std": std,
            "delay": delay,
            **more,
        }

    def _estimate_of(
        self, index: int, fit: UserFit, followed: Followed | None, clean: Screened
    ) -> UserEstimate:
        user_id = self.cell.users[index].user_id
        if fit.cfo is None:
            return UserEstimate(user_id, fit.status)
        weights = fit.weights
        if weights is not None and clean.dropped:
            weights = np.zeros((self.cell.num_antennas, weights.shape[1]), np.complex64)
            weights[self._model(clean.dropped).antennas] = fit.weights
        sinr_db = (_decibels(followed.variance) if followed else None) or fit.sinr_db
        return UserEstimate(
            user_id, fit.status, sinr_db=sinr_db, weights=weights, **self._common(fit, followed)
        )

    def _detection_of(
        self, index: int, fit: UserFit, followed: Followed | None, include: Include
    ) -> UserDetection:
        cell, user, (llrs, equalized, block_sinr) = self.cell, self.cell.users[index], include
        if fit.cfo is None or followed is None:
            return UserDetection(user.user_id, fit.status)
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
            **self._common(fit, followed),
        )


def _decibels(variance: float) -> float | None:
    """Return the SINR for an error variance, which is NaN where there are no data."""
    return None if math.isnan(variance) else -10 * math.log10(variance)
