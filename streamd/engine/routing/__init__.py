"""Turns a batch into steps, so that no channel depends on another while they are taken."""
