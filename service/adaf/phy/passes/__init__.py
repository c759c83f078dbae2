"""The passes over a frame's data. All iteration between equalising, tracking and demapping is here."""
