"""The HTTP service: thin routes that decode, call and encode."""
