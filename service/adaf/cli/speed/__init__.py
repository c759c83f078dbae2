"""Speed, measured as ratios to a plain implementation in the same run."""
