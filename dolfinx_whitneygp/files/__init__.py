"""What is on disk: the container, the schema of each format, and tables of inputs."""
