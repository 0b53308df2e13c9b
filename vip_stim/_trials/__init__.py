"""Companions injected into a cube, and the detection limits that they show."""
