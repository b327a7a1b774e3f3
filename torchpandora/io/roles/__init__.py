"""The second step of reading: saying what each column is."""
