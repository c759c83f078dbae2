from dataclasses import replace

import numpy as np


def codes(result):
    return [warning.code for warning in result.warnings]


def detail(result, code):
    (text,) = [warning.detail for warning in result.warnings if warning.code == code]
    return text


def noise(*shape):
    return np.random.default_rng(0).normal(0, 0.5**0.5, (*shape, 2)) @ [1, 1j]


def with_users(cell, **changes):
    """Return the cell with each named field of every user passed through its function."""
    users = [
        replace(user, **{name: change(getattr(user, name)) for name, change in changes.items()})
        for user in cell.users
    ]
    return replace(cell, users=users)
