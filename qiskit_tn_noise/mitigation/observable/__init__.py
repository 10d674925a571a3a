"""The modified observable, and the methods that compute it."""
