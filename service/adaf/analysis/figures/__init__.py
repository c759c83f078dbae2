"""Monte Carlo sweeps behind `adaf reproduce`, and their tables and plots."""
