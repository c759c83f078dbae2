"""What can be said of a failure for which no cure was found."""

from dataclasses import replace

from adaf.nr.codeword import required_sinr_db
from adaf.nr.diagnosis import coding, energy
from adaf.nr.diagnosis.scene import Scene
from adaf.nr.grant import Grant
from adaf.phy.errors import Notice, name_runs

# A SINR this near what the noise allows is the noise's doing, and one this far below is not.
_NOISE_ALONE_DB, _FAR_BELOW_DB = 3.0, 10.0
GARBLED_DB = -4.0  # The DM-RS of another sequence can match so well.


def is_noisy(scene: Scene, grant: Grant) -> bool:
    """Say whether the user was received about as well as the noise allows, and that is not enough."""
    sinr_db = scene.outcome[grant.user_id].user.sinr_db
    enough = required_sinr_db(grant) + coding.MARGIN_DB
    return sinr_db is not None and energy.snr_db(scene, grant) - _NOISE_ALONE_DB < sinr_db < enough


def unexplained(scene: Scene, grant: Grant) -> Notice:
    """Say what was seen of a user whom no cure has helped."""
    heard, allowed = scene.outcome[grant.user_id], energy.snr_db(scene, grant)
    if heard.passed:
        detail = "the CFO within symbols disagrees with the turn between them, and the cause is unknown"
        return Notice("cause_unknown", detail, ("carrier_frequency_hz",))
    sinr_db = heard.user.sinr_db
    degraded = sinr_db is not None and sinr_db < allowed - _FAR_BELOW_DB and not any(scene.beside(grant))
    if sinr_db is None or (degraded and sinr_db < GARBLED_DB):
        detail = "the grant's PRBs hold a signal that fits its DM-RS hardly or not at all"
        return Notice("cause_unknown", f"{detail}; the cause is unknown")
    notice, noise = coding.verdict(grant, sinr_db), f"alone would allow about {allowed:.0f} dB"
    if degraded and (spoilt := heard.spoilt_symbols):
        detail = f"the errors gather in {name_runs('symbol', spoilt)}, and the cause is unknown"
        return Notice(
            "cause_unknown", f"the SINR is {sinr_db:.1f} dB, where noise {noise}; {detail}", blocks=spoilt
        )
    if degraded and notice.code == "low_sinr":
        return replace(notice, detail=f"{notice.detail}. Noise {noise}, and what else lowers it is unknown")
    if notice.code == "crc_failed" and scene.moves(grant):
        seen = f"a SINR of {sinr_db:.1f} dB and a Doppler spread of {heard.user.doppler_spread_hz:.0f} Hz"
        return Notice("cause_unknown", f"the CRC failed at {seen}; the cause is unknown")
    # A constellation of which a part is spoilt can look good enough on average.
    if degraded and notice.code == "crc_failed" and sinr_db < required_sinr_db(grant) + _FAR_BELOW_DB:
        detail = f"the CRC failed at a SINR of {sinr_db:.1f} dB, where noise {noise}; the cause is unknown"
        return Notice("cause_unknown", detail)
    return notice
