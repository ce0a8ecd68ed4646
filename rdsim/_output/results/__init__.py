"""Reads a result for figures, exports and reports: its members, its frames and its case."""
