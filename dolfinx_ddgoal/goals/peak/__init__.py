"""The mean stress over the most stressed share of a region."""
