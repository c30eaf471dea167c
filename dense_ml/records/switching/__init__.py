"""Switching logs and lists of outages."""
