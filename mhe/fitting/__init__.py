"""From recorded experiments to the parameters of a model, and how far to trust them."""
