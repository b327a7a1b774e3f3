"""The stored form of a learner: its file, the migrations from earlier formats, and the frozen editions."""
