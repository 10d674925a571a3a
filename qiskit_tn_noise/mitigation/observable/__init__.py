"""A circuit under its noise, and the modified observable that undoes the noise."""
