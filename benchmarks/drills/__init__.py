"""Failure and load drills, against servers that they start on loopback. See docs/operations.md.

Run one from the checkout, as `python -m benchmarks.drills.NAME`. It prints its figures, or fails.
"""
