"""Synchronisation: where the frame begins, who is there, and at which CFOs and delays."""
