"""Files that users bring and take away: recordings, cell descriptions and results."""
