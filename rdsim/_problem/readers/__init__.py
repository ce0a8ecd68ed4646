"""Readers for files as people save them: text, tables, maps and edge lists."""
