"""Running learners over data: streams, the round loop, results and studies."""
