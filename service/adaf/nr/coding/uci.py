"""One part of UCI to coded bits and back: TS 38.212 sections 6.3.1.2 to 6.3.1.5, as 6.3.2 applies them."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numba import uint64 as u

from adaf.nr.coding import polar, short_codes
from adaf.nr.coding.crc import CRC6, CRC11, Crc
from adaf.nr.coding.uci_format import LONGEST_WITHOUT_CRC, crc_length, num_segments, parity_checks
from adaf.phy.numerics.arrays import Integer, Real
from adaf.phy.numerics.jit import kernel

# A word is believed on this much evidence, in bits. Noise gives e bits in at most one reading in 2^e.
EVIDENCE_ALONE, _EVIDENCE_WITH_OTHERS = 10, 4
# Placeholders are a symbol's least reliable bits, so they cannot overrule signs that 1 in 100 would match.
_EVIDENCE_IN_SIGNS = float(np.log2(100))
_LEAST_PROBABILITY = 0.99
_SUREST_LLR = np.float32(8)  # No one bit, which may be wrong, outweighs a word.
_LIST_SIZES = (1, 8)


class Reading(NamedTuple):
    """A `message`, its `coded` bits, and the `evidence` that it was sent, of the `most` that it can have.

    The `placeholders` add evidence against data in the message's place, but none against noise.
    """

    message: Integer
    coded: Integer
    evidence: float = np.inf
    most: int = 0
    placeholders: float = 0

    def with_placeholders(self, llrs: Real) -> "Reading":
        """`llrs` are positive where a placeholder x is as it should be."""
        added = agreement(llrs, np.zeros(len(llrs), np.uint8))
        return Reading(
            self.message, self.coded, self.evidence, self.most + int(np.count_nonzero(llrs)), added
        )

    def believed(self, others_passed: bool, tries: int = 1) -> bool:
        """Once something else has passed, the slot is no noise. A word of few bits can then show less."""
        if others_passed:
            needed = min(_EVIDENCE_WITH_OTHERS, (self.most - 1) / 2)
            return self.evidence + self.placeholders >= needed or self.evidence >= _EVIDENCE_IN_SIGNS
        return self.evidence >= EVIDENCE_ALONE + (tries - 1).bit_length()


def encode(message: Integer, count: int) -> Integer:
    """Return `count` coded bits, less any placeholder x."""
    if (bits := len(message)) <= LONGEST_WITHOUT_CRC:
        return short_codes.encode(short_codes.codebook(bits), message, count)
    segments, crc, code = _polar(bits, count)
    padded = np.concatenate([np.zeros(bits % segments, np.uint8), message])
    return _joined(code, [*map(crc.attach, padded.reshape(segments, -1))], count)


def decode(llrs: Real, bits: int) -> Reading | None:
    """Return the message of `bits` that descrambled `llrs` show, unless they leave it open."""
    if bits <= LONGEST_WITHOUT_CRC:
        message, signs = np.empty(bits, np.uint8), short_codes.codebook(bits)
        if short_codes.decode(signs, llrs, message) < _LEAST_PROBABILITY:
            return None
        coded = short_codes.encode(signs, message, len(llrs))
    else:
        segments, crc, code = _polar(bits, len(llrs))
        parts = [np.empty(-(-bits // segments) + crc.length, np.uint8) for _ in range(segments)]
        for index, part in enumerate(parts):
            own = llrs[index * len(code.sent) :]
            if not any(polar.decode(*code, own, paths, crc.powers, part) for paths in _LIST_SIZES):
                return None
        message = np.concatenate([part[: -crc.length] for part in parts])[bits % segments :]
        coded = _joined(code, parts, len(llrs))
    return Reading(message, coded, agreement(llrs, coded) - bits, int(np.count_nonzero(llrs)) - bits)


def _joined(code: polar.Code, parts: Sequence[Integer], count: int) -> Integer:
    words = [polar.encode(code.kinds, code.sent, part) for part in parts]
    return words[0] if len(words) == 1 else np.concatenate([*words, np.zeros(count % 2, np.uint8)])


def _polar(bits: int, count: int) -> tuple[int, Crc, polar.Code]:
    segments, crc = num_segments(bits, count), CRC6 if crc_length(bits) == CRC6.length else CRC11
    return (
        segments,
        crc,
        polar.polar_code(-(-bits // segments) + crc.length, parity_checks(bits), count // segments),
    )


@kernel
def agreement(llrs: Real, coded: Integer) -> float:
    """Return log2 of how much likelier `llrs` make the bits `coded` than chance does.

    Where the LLRs' signs are random, that ratio's mean is 1, however wrong the noise level. By Markov's
    inequality, the chance that it reaches 2^(e + A) for any of 2^A words is then at most 2^-e.
    """
    total, odds = float(len(llrs)), 1.0
    for i in range(u(len(llrs))):
        against = llrs[i] if coded[i] else -llrs[i]
        odds *= 1 + (np.exp(min(against, _SUREST_LLR)) if against > -_SUREST_LLR else np.exp(-_SUREST_LLR))
        if odds > 1e100:
            total, odds = total - np.log2(odds), 1.0
    return total - np.log2(odds)  # type: ignore[no-any-return]
