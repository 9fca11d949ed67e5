"""The flux law on a partition of unity: its fit, its circuit and its choice."""
