"""5G NR PUSCH: a transmitter, and the way from a slot's samples to its transport blocks.

The names in ``__all__`` are the public interface. Submodules are internal.
"""

from adaf.nr.carrier import Carrier
from adaf.nr.grant import Grant
from adaf.nr.receiver import decode_pusch
from adaf.nr.results import PuschResult
from adaf.nr.transmitter import transmit
from adaf.nr.uplink import UplinkReceiver

__all__ = ["Carrier", "Grant", "PuschResult", "UplinkReceiver", "decode_pusch", "transmit"]
