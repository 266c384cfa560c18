"""Checks varvekv against a real Redis server."""
