"""What the column's models of all orders share."""

TRAYS = 40
FEED_TRAY = 20  # counted from the reboiler, which is 0
CONDENSER = 41  # its number as a stage
REBOILER_HOLDUP = 105.0
TRAY_HOLDUP = 3.7
CONDENSER_HOLDUP = 4.7
HOLDUPS = (REBOILER_HOLDUP, *[TRAY_HOLDUP] * TRAYS, CONDENSER_HOLDUP)
EFFICIENCIES = (1.0, *[0.62] * FEED_TRAY, *[0.35] * (TRAYS - FEED_TRAY))  # Murphree's
FEED = {"feed": 0.0575294, "xF": 0.32}
DOCS = {
    "x": "methanol mole fraction",
    "T": "temperature, K",
    "L": "liquid flow, mol/s",
    "V": "vapour flow, mol/s",
    "n": "tray holdup, mol",
    "reflux": "liquid returned to the top, mol/s",
    "boilup": "vapour from the reboiler, mol/s",
    "heat": "reboiler duty, W",
    "feed": "feed flow, mol/s",
    "xF": "methanol mole fraction of the feed",
}
