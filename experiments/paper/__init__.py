"""The paper's results, and the fit on counts from real devices."""
