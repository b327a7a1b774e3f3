"""The last step of reading: columns that have roles become values, costs and features."""
