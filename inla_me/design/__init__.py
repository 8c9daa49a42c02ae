"""From what the user said to scaled arrays, and the map back."""
