"""A component for each failure mode: the search for design points, and sampling about them."""
