"""Bounds a diagnosis by its work rather than by the clock, so that its results repeat."""

from adaf.phy.interruption import checkpoint


class BudgetSpentError(Exception):
    """The diagnosis ends with what it has found so far."""


class Budget:
    """Counts the complex values that may still be transformed."""

    def __init__(self, values: float) -> None:
        self._left = values

    def spend(self, values: float) -> None:
        checkpoint()
        if self._left < 0:
            raise BudgetSpentError
        self._left -= values
