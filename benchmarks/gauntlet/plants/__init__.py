"""The plants, by kind. Their equations are the usual ones of their fields; their numbers are round ones of our own."""

from benchmarks.gauntlet.plants import batch, implicit, integrating, kinks, oscillating, stiff, units, unstable

KINDS = {
    "Stiff": [stiff.robertson, stiff.enzyme, stiff.furnace],
    "Unstable": [unstable.levitation, unstable.cart_pole, unstable.compressor, unstable.swing_up],
    "Several steady states": [unstable.exothermic, unstable.chemostat, unstable.toggle_switch],
    "Integrating": [integrating.sphere, integrating.ship],
    "Inverse response": [integrating.steam_drum, integrating.water_turbine],
    "From zero": [batch.fermenter, batch.crystallizer, batch.kettle, batch.anaesthesia],
    "pH": [implicit.strong_acid, implicit.buffered],
    "Empty tanks": [kinks.cascade, kinks.sump],
    "Kinks": [kinks.reversing_flow, kinks.submarine, kinks.split_range, kinks.battery, kinks.motorway],
    "High index": [implicit.crane, implicit.equilibrium, implicit.wind_turbine],
    "Algebraic loops": [implicit.solar_panel, implicit.heating_coil],
    "Oscillating": [oscillating.van_der_pol, oscillating.lorenz],
    "Several inputs": [integrating.blender, integrating.drone],
    "Extreme units": [units.boost_converter, units.gene, units.reservoir, units.nuclear_core],
}
PLANTS = {builder.__name__: builder for builders in KINDS.values() for builder in builders}
