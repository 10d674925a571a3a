"""The bases, twirls and shots that measure a modified observable."""
