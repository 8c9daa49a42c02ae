"""From a design on a table of visits to one that follows each course between them."""
