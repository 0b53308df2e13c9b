"""Fast equals of VIP's steps. Each file stands alone on NumPy and SciPy."""
