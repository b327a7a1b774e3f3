"""What takes a learner through the protocol: in batches, frozen or live, and all or nothing."""
