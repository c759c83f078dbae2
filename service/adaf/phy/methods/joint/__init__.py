"""The joint fit of a training block. `estimators.joint` is its face; `search` is where to start reading."""
