"""What every stage shares: geometry, warnings, progress, threads, workers and types."""
