"""Scores, trust checks, figures and the comparison page."""
