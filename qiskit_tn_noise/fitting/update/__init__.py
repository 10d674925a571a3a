"""Updating a profile from few shots, and foreseeing what shots will tell."""
