"""The first step of reading: any source becomes a table of named columns."""
