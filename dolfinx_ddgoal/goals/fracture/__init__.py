"""The stress intensity at the tip of a straight crack, as a load. See docs/theory/goals.md."""
