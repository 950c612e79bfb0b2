"""Learns how a channel follows others, so that it can be judged by what they leave unexplained."""
