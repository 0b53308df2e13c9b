"""Files, told apart by their content, to arrays."""
