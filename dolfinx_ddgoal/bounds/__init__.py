"""From the fields and their admissible stresses to intervals, and when to stop iterating."""
