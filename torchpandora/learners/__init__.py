"""Online learners. The paper's algorithms are in `ftrl` and `feedback`, and the default policy is in `auto`."""
