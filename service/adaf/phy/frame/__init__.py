"""What is sent: numerology, grid, pilots, constellations and array geometry."""
