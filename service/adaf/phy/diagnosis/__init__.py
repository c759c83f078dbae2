"""Why a block does not fit its cell. `causes` runs the searches, which have a file for each family.

Limits in nats or standard deviations follow from chance. The others are empirical: tests/slips holds blocks
whose cause must be named, and sound ones that must be left alone.
"""
