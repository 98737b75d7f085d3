"""Online and batch schedules for the mean-field family."""
