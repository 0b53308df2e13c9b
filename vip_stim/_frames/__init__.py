"""Subtracting, derotating and injecting: gaps, channels, and the choice of kernel or VIP."""
