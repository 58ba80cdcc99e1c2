"""The policy: what each strategy tries first, and what it tries when that has not worked."""
