"""The stress intensity at the tip of a straight crack, as a load. docs/goals.md derives it."""
