"""The command line. Commands import numerical libraries only when they run."""
