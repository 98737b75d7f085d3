"""A study in memory: subjects, their designs, and the locations that they are observed at."""
