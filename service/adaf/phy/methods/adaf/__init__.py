"""The paper's Section III: beams, cost, search and beamformers."""
