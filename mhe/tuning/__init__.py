"""An estimator's noise from recorded data, by maximum likelihood."""
