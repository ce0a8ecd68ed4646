"""Figures and animations of results."""
