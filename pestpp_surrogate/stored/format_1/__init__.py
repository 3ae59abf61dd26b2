"""Reads what was stored in format 1. What these modules compute must never change."""
