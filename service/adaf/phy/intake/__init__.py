"""Takes in samples as they were recorded: their layout, their scale and their faults."""
