"""The methods that compute the map, behind one interface, and the choice among them."""
