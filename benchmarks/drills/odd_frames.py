"""Requests that are well formed and physically odd. A fuzzer that knows only the schema makes none."""

import numpy as np

from adaf.phy.methods import METHODS
from adaf_client import encode_tensor


class OddFrames:
    def __init__(self, seed):
        self._random = np.random.default_rng(seed)

    def requests(self, cell_id):
        """Return a small cell, and requests to it as (path, body): before training, and after."""
        antennas, size = self._pick(1, 2, 3, 4, 8, 16), self._pick(8, 16, 32, 64)
        users, blocks = self._pick(1, 1, 2, 2, 3, 5), self._pick(1, 2, 3, 6)
        sent = np.exp(0.5j * np.pi * (self._random.integers(4, size=(users, blocks, size)) + 0.5))
        angles = [self._pick(0, 90, 180, *self._random.uniform(0, 180, 3)) for _ in range(users)]
        cell = {
            "num_antennas": antennas,
            "num_subcarriers": size,
            "num_taps": self._pick(1, 2, 3, size // 2, None),
            "cp_length": self._pick(0, 4, size),
            "modulation": self._pick("qpsk", "256qam"),
            "antenna_spacing": self._pick(0.5, 0.5, 0.01, 10),
            "users": self._users(sent, angles),
        }
        frame = encode_tensor(self._spoil(self._receive(sent, angles, antennas)))
        common = {"cell_id": cell_id, "frame": frame, "max_cfo": self._pick(0.5, 0.5, 1e-6, 0.1, 2, size / 2)}
        common["ignore_antennas"] = self._pick([], [], [], [0], list(range(1, antennas)))
        method = {"method": self._pick("joint", *METHODS)}
        paths = ("/inspect", "/train", "/estimate", "/detect")
        return cell, [(path, common if path == "/train" else common | method) for path in paths]

    def _pick(self, *choices):
        return choices[self._random.integers(len(choices))]

    def _users(self, sent, angles):
        """The paper's frame, or a grid on which the users' pilots lie anywhere."""
        on_grid, users = self._pick(False, True), []
        for index, (symbols, angle) in enumerate(zip(sent, angles, strict=True)):
            user = {"user_id": f"u{index}"}
            user |= self._pick({}, {"aoa_deg": angle, "angular_spread_deg": self._pick(0, 5, 90)})
            gain = self._pick(1, 1, 1, 1e-30, 1e30)
            if on_grid:
                known = np.zeros(symbols.shape, bool)
                known[self._random.integers(len(symbols), size=2), :: self._pick(1, 2)] = True
                data = ~known & (self._random.random((len(symbols), 1)) < 0.8)
                symbols *= known | data
                user["pilot_grid"] = encode_tensor((gain * symbols * known).astype(np.complex64))
                user["data_mask"] = encode_tensor(data.astype(np.uint8))
            else:
                user["pilot"] = encode_tensor((gain * symbols[0]).astype(np.complex64))
            users.append(user)
        return users

    def _receive(self, sent, angles, antennas):
        _, blocks, size = sent.shape
        noise = self._random.standard_normal((blocks, size, antennas, 2)).view(complex)[..., 0]
        frame = noise * self._pick(0, 1e-7, 0.03, 0.03, 1, 100)
        for symbols, angle in zip(sent, angles, strict=True):
            turn = np.exp(2j * np.pi * self._pick(0, 0.2, -0.5, 1, 3) * np.arange(size) / size)
            wave = np.exp(1j * np.pi * np.cos(np.radians(angle)) * np.arange(antennas))
            frame += (
                (np.fft.ifft(symbols, norm="ortho") * turn)[..., None] * wave * self._pick(1, 1, 1, 1e-4, 0)
            )
        return frame

    def _spoil(self, frame):
        part = self._pick(np.s_[:], np.s_[0], np.s_[1:], np.s_[..., 0], np.s_[0, :, 0], np.s_[-1, 0, 0])
        frame[part] = self._pick(
            *[frame[part]] * 8, 0, 1, frame[part].real, *(frame[part] * g for g in (1e-25, 1e25))
        )
        return frame * self._pick(1, 1, 1, 1e-38, 1e18)
