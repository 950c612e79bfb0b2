"""Turns MQTT messages and files into batches of samples."""
