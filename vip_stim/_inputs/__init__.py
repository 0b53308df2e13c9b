"""Turn what users bring into clean arrays and numbers, or say what is wrong with it."""
