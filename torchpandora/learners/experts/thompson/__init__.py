"""Thompson sampling, which learns from the boxes that were opened."""
