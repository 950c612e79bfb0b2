"""Wiring, threads, signals and reload."""
