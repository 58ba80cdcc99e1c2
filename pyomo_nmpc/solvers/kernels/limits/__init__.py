"""The shortest e that keeps the limits: by an active-set method if they are few, and else block by block."""
