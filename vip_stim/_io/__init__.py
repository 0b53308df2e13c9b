"""Reading the files that observers bring, and writing results."""
