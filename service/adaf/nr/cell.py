"""Checks that hold between a slot's grants."""

from collections.abc import Sequence

from adaf.nr.carrier import Carrier
from adaf.nr.grant import Grant
from adaf.nr.resources import check_fit
from adaf.phy.errors import InputError


def check_grants(carrier: Carrier, grants: Sequence[Grant]) -> None:
    if not grants:
        raise InputError("no_users", "users has 0 grants; expected at least 1")
    seen = set()
    for grant in grants:
        check_fit(carrier, grant)
        if grant.user_id in seen:
            raise InputError("duplicate_user", f"users names user {grant.user_id!r} twice; expected it once")
        seen.add(grant.user_id)
