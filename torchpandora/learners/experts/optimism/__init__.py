"""Optimism: Weitzman's indices from the boxes that were opened, lowered by what is still uncertain."""
