"""The coarse level: partitions of unity, their Whitney forms and their operators."""
