"""Figures, summaries and files, made from tables and arrays."""
