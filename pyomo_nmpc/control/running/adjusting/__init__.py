"""What changes a horizon's limits from sample to sample: margins, ranks, and decisions that are not continuous."""
