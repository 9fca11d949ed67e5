"""What the user declares in `Physics`, and its checks."""
