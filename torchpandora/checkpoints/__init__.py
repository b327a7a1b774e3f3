"""The stored form of a learner: a `state_dict` whose header carries the format, the options and a checksum."""
