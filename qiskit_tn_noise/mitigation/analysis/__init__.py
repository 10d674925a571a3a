"""From shots to values and their error budgets."""
