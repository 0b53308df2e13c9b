"""One short function for each call to VIP, and the only code that imports it."""
