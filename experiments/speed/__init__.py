"""Time and memory. Run these on an otherwise idle machine."""
