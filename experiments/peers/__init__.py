"""Comparisons with other packages. Most need the extra ``peers``."""
