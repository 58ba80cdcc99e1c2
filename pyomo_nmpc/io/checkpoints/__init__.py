"""The file format of checkpoints and saved runs."""
