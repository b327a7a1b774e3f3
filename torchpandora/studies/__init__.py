"""Regret studies: a grid of runs, stored in shards so that it can be resumed and spread over ranks."""
