"""Delivers the outbox to on-call tools."""
