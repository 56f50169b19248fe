"""Gauges around points, and the corners at which a stress is infinite."""
