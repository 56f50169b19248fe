"""The process around a call: its memory, its signals and its clock."""
