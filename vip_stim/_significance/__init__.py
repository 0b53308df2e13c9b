"""From maps of noise to thresholds and false-alarm probabilities."""
