"""Turns episodes into alert records."""
