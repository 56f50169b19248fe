"""Temperatures that stand for the exact solutions of their own problems: `given=`."""
