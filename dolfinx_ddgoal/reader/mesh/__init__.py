"""The user's mesh as simplices, and the tags and Functions that live on it."""
