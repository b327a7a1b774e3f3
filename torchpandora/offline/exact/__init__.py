"""The best order or set itself, by enumeration or by an integer program."""
