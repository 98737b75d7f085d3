"""Population effects: from the subjects' summaries, and at each location."""
