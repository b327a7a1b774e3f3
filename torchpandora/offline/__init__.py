"""The best fixed order or set, with bounds."""
