"""From residuals to maps, and the table of methods."""
