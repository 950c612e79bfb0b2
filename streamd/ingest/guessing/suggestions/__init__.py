"""Suggests settings from what a recording holds."""
