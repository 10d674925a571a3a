"""The estimator's calls on disk, so that another process can take them up."""
