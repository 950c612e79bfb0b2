"""Takes a reading through all checks, and lets the baseline and the precedent learn from it between their steps."""
