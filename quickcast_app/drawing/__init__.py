"""Pictures of a topology and of a plan, as PNG or SVG. Lengths are in points, and y grows downwards."""
