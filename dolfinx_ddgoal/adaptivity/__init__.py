"""From the bounds on one mesh to the next mesh, until the intervals are narrow enough."""
