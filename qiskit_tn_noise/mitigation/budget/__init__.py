"""The four parts of an error, with the constants that set them, and their covariances."""
