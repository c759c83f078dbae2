"""The slips that `phy.diagnosis` looks for, one family a file."""
