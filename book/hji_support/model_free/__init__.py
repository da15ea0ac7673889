"""Edges and hidden nodes from the correlations, with no model of the signals. See `route`."""
