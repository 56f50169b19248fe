"""Exchanges between ranks, and what happens when one of them fails."""
