"""Turns MQTT messages and files into batches of samples.

`transport` brings messages, `files` reads files, and `decoding` reads both by fixed rules. `guessing` works out from
examples what the fields are for. The modules here join those parts to the engine.
"""
