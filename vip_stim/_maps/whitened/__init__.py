"""The whitened map: a matched filter for a turning point source, learnt from the data."""
