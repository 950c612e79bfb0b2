"""Reads tables and JSON Lines as people and their tools save them."""
