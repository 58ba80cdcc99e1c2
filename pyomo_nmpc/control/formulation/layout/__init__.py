"""Where the stages of a horizon lie in time, how many there may be, and what enters each."""
