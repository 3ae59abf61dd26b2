"""Reads the rounds of format 2, and of format 1 once migrated."""
