"""What a controller does about values that it does not know: scenarios, or margins on its limits."""
