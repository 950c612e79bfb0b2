"""Weighs the laws of wear against the readings of a channel that drifts, and forecasts from them all."""
