"""The plan or the schedule that the command recommends."""
