"""How near the values come to the truth, and whether their error bars cover it."""
