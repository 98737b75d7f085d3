"""What subjects share when a location is the same place in all of them."""
