"""The settings that an estimator runs beside its circuits, and the profiles that they give."""
