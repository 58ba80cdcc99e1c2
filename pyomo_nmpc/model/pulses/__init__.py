"""Where an integration must stop so that it steps over no pulse, however the pulse is written."""
