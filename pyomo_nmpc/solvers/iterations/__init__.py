"""One solver for each strategy. All take a staged problem from sample to sample."""
