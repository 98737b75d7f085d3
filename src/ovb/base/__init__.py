"""What every part shares: errors, array types, settings, and safe writing."""
