"""Bundled examples: a table of compressor settings, a study of the paper, and a trained model."""
