import json

import numpy as np
import pytest

from adaf import InputError
from adaf.captures.reading import open_capture
from adaf_client import decode_tensor


def read(*paths, num_antennas=1, **options):
    """Return the values, and the samples that tell of them."""
    with open_capture(paths, num_antennas=num_antennas, **options) as samples:
        return np.asarray(samples), samples


def refused(*paths, **options):
    with pytest.raises(InputError) as caught:
        read(*paths, **options)
    return f"{caught.value.detail} [{caught.value.code}]"


def codes(samples):
    return [warning.code for warning in samples.warnings]


def counting(length, channels=1):
    """Samples that all differ, are exact in every type but 8 bits, and are nowhere zero."""
    return (np.arange(length * channels).reshape(length, channels) + 1) * (1 - 2j)


def replies(result):
    assert result.exit_code == 0, result.output
    return [json.loads(line) for line in result.stdout.splitlines()]


def bits(reply):
    return np.array([decode_tensor(user["bits"]) for user in reply["users"]])


def details(reply, code):
    return " ".join(warning["detail"] for warning in reply["warnings"] if warning["code"] == code)
