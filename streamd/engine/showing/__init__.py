"""Copies of the state for metrics, the API and charts."""
