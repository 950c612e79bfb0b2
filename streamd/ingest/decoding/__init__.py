"""Reads payloads, numbers, times, units and quality marks by fixed rules."""
