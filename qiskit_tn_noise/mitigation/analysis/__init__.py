"""From shots to values, and what to say about them."""
