"""Whether a model describes its data, and if not, where and by how much."""
