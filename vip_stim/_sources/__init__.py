"""From a map's peaks to sources."""
