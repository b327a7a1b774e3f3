"""What is asked: values, their sources, and what may be selected."""
