"""The slot receiver, a module a stage. `pipeline` holds their order, and all iteration."""
