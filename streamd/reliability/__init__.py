"""Offline statistics on failure logs."""
