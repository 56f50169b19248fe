"""From cells to subdomains: partition, torn matrices, interface maps and nested transfers."""
