"""Metrics, the API and the status page."""
