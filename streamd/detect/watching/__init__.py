"""Takes a reading through all checks, and lets the baseline and the envelope learn from it between their steps."""
