"""The Helmholtz functions, against the verification tables of IAPWS-95, CoolProp, and finite differences."""

import functools
import itertools

import casadi as ca
import numpy as np
import pytest
from CoolProp.CoolProp import PropsSI
from idaes.models.properties.general_helmholtz.components.parameters import get_parameter_path
from idaes.models.properties.general_helmholtz.helmholtz_functions_map import external_function_map

import pyomo_nmpc as nmpc
from pyomo_nmpc.fluids.fluid import fluid_in
from pyomo_nmpc.fluids.properties import Properties, is_property, meaning_of
from pyomo_nmpc.model.external.known import FluidFunction, compiled

# CoolProp's name, and what IDAES's coefficients allow: they round R or the molar mass otherwise. Its butane has 227.8
# for the reducing density 228, and its water and CO2 lack the terms that matter only near the critical point.
FLUIDS = {
    "h2o": ("Water", 1e-7),
    "co2": ("CO2", 2e-4),
    "butane": ("n-Butane", 5e-3),
    "isobutane": ("IsoButane", 1e-7),
    "nh3": ("Ammonia", 1e-7),
    "propane": ("Propane", 1e-7),
    "r1234ze": ("R1234ze(E)", 1e-5),
    "r125": ("R125", 2e-6),
    "r134a": ("R134a", 1e-7),
    "r227ea": ("R227EA", 1e-7),
    "r32": ("R32", 1e-7),
}
QUICK = ("h2o", "r134a")


def fluid(name="h2o"):
    return fluid_in(str(get_parameter_path()), name)


def value(function, *arguments, of="h2o"):
    return compiled(FluidFunction(fluid(of), function), len(arguments), False)(arguments)[0].item()


def test_the_helmholtz_energy_of_iapws_95s_table_6():
    parts = {
        "phi0": [0.204797733e1, 0.384236747, -0.147637878, 0.904611106e1, -0.193249185e1, 0],
        "phir": [-0.342693206e1, -0.364366650, 0.856063701, -0.581403435e1, -0.223440737e1, -0.112176915e1],
    }
    for part, expected in parts.items():
        found = [value(part + by, 838.025 / 322, 647.096 / 500) for by in ("", "_d", "_dd", "_t", "_tt", "_dt")]
        assert found == pytest.approx(expected, rel=5e-9, abs=1e-12)


@pytest.mark.parametrize(
    ("kelvin", "density", "expected"),  # MPa, cv, w and s
    [
        (300, 0.9965560e3, (0.992418352e-1, 0.413018112e1, 0.150151914e4, 0.393062643)),
        (300, 0.1005308e4, (0.200022515e2, 0.406798347e1, 0.153492501e4, 0.387405401)),
        (300, 0.1188202e4, (0.700004704e3, 0.346135580e1, 0.244357992e4, 0.132609616)),
        (500, 0.4350000, (0.999679423e-1, 0.150817541e1, 0.548314253e3, 0.794488271e1)),
        (500, 0.4532000e1, (0.999938125, 0.166991025e1, 0.535739001e3, 0.682502725e1)),
        (500, 0.8380250e3, (0.100003858e2, 0.322106219e1, 0.127128441e4, 0.256690919e1)),
        (500, 0.1084564e4, (0.700000405e3, 0.307437693e1, 0.241200877e4, 0.203237509e1)),
        (900, 0.2410000, (0.100062559, 0.175890657e1, 0.724027147e3, 0.916653194e1)),
        (900, 0.5261500e2, (0.200000690e2, 0.193510526e1, 0.698445674e3, 0.659070225e1)),
        (900, 0.8707690e3, (0.700000006e3, 0.266422350e1, 0.201933608e4, 0.417223802e1)),
    ],
)
def test_the_single_phase_of_iapws_95s_table_7(kelvin, density, expected):
    pressure, *rest = (value(name, density / 322, 647.096 / kelvin) for name in ("p", "cv", "w", "s"))
    assert [pressure / 1e3, *rest] == pytest.approx(expected, rel=2e-8)
    assert value("T_sp", expected[3], 1e3 * expected[0]) == pytest.approx(kelvin, rel=1e-8)
    assert 1 / value("v_sp", expected[3], 1e3 * expected[0]) == pytest.approx(density, rel=2e-8)


@pytest.mark.parametrize(
    ("kelvin", "expected", "tolerance"),  # MPa; density, h and s of the liquid and the vapour
    [
        (275, (0.698451167e-3, 999.887406, 0.550664919e-2, 7.75972202, 2504.28995, 0.283094670e-1, 9.10660121), 1e-8),
        (450, (0.932203564, 890.341250, 4.81200360, 749.161585, 2774.41078, 2.10865845, 6.60921221), 1e-8),
        (625, (16.9082693, 567.090385, 118.290280, 1686.26976, 2550.71625, 3.80194683, 5.18506121), 1e-6),
    ],
)
def test_the_two_phases_of_iapws_95s_table_8(kelvin, expected, tolerance):
    pressure = value("p_sat_t", kelvin)
    for by, given in (("t", kelvin), ("p", pressure)):
        own = [value(f"{name}_{phase}_sat_{by}", given) for name, phase in itertools.product("vhs", ("liq", "vap"))]
        assert [pressure / 1e3, 1 / own[0], 1 / own[1], *own[2:]] == pytest.approx(expected, rel=tolerance)
    assert value("T_sat", pressure) == pytest.approx(kelvin, rel=1e-12)


@pytest.mark.parametrize("name", [pytest.param(n, marks=[] if n in QUICK else [pytest.mark.slow]) for n in FLUIDS])
def test_all_phases_are_coolprops(name):
    (other, tolerance), own, ours = FLUIDS[name], fluid(name).numbers, functools.partial(value, of=name)
    temperatures = np.append(np.linspace(own["Tt"] + 2, 0.95 * own["Tc"], 6), own["Tc"] * np.array([1.1, 1.2]))
    states = [("T", t, "P", 1e3 * own["Pc"] * share) for t in temperatures for share in (1e-3, 0.1, 0.6, 1.2, 3)]
    states += [("T", t, "Q", share) for t in temperatures[1:6] for share in (0.05, 0.9)]
    found, expected = [], []
    for state in states:
        try:
            kelvin, pressure, density, *energies, phase = PropsSI(
                ["T", "P", "D", "H", "S", "U", "Phase"], *state, other
            )
        except ValueError:  # it is solid
            continue
        share = state[3] if state[2] == "Q" else float(phase in (2, 5))
        pressure = ours("p_sat_t", kelvin) if state[2] == "Q" else pressure / 1e3

        def mixed(y, t=kelvin, p=pressure, x=share):
            return (1 - x) * ours(f"{y}_liq_tp", t, p) + x * ours(f"{y}_vap_tp", t, p)

        assert 1 / mixed("v") == pytest.approx(density, rel=tolerance), state
        for basis in "hsu":
            inverse = [ours(f"{y}_{basis}p", mixed(basis), pressure) for y in ("T", "v", "vf")]
            assert inverse == pytest.approx([kelvin, mixed("v"), share], rel=1e-8, abs=1e-10), state
        if state[2] == "P":
            assert [1e3 * mixed("cp"), mixed("w")] == pytest.approx(
                PropsSI(["C", "A"], *state, other), rel=10 * tolerance
            )
        found.append([mixed(basis) for basis in "hsu"])
        expected.append(np.array(energies) / 1e3)
    assert len(found) > 40
    errors = np.ptp(np.subtract(found, expected), axis=0)  # the zeros of energy and entropy are conventions
    assert (errors < tolerance * np.ptp(expected, axis=0)).all()


def test_viscosity_and_conductivity_of_water_are_coolprops():
    for kelvin, kilopascal, phase in ((300, 100, "liq"), (550, 15e3, "liq"), (450, 500, "vap"), (800, 25e3, "vap")):
        found = [value(f"{name}_{phase}_tp", kelvin, kilopascal) for name in ("mu", "lambda")]
        assert found == pytest.approx(
            PropsSI(["V", "L"], "T", kelvin, "P", 1e3 * kilopascal, "Water") * [1e6, 1e3], 1e-4
        )


@pytest.mark.parametrize("name", [pytest.param(n, marks=[] if n in QUICK else [pytest.mark.slow]) for n in FLUIDS])
def test_no_state_in_the_range_is_missed_even_near_the_critical_point(name):
    own, random, properties = fluid(name).numbers, np.random.default_rng(0), Properties(fluid(name))
    near = 1 + random.choice([-1, 1], (2, 500)) * 10 ** random.uniform(-5, -1, (2, 500))
    temperatures = np.append(random.uniform(own["Tt"], own["T_max"], 500), own["Tc"] * near[0])
    pressures = np.append(10 ** random.uniform(-3, np.log10(min(own["P_max"], 1e6)), 500), own["Pc"] * near[1])
    t, p = ca.SX.sym("t"), ca.SX.sym("p")
    given = {
        y: ca.if_else(p < properties("p_sat_t", t), *(properties(f"{y}_{z}_tp", t, p) for z in ("vap", "liq")))
        for y in "hsu"
    }
    back = ca.Function("back", [t, p], [ca.vertcat(*(properties(f"T_{y}p", given[y], p) for y in given))])
    np.testing.assert_allclose(back(temperatures[None], pressures[None]).full(), [temperatures] * 3, rtol=1e-9)


def arguments_for(name):
    """Of a liquid, a wet steam, a vapour and a supercritical fluid."""
    columns = {
        "kJ/kg": [500, 1800, 3100, 2300],
        "K)": [1.5, 4.5, 7.0, 4.6],
        " K": [390, 520, 600, 630],
        "kPa": [2e3, 4e3, 1e3, 3e4 if "sat" not in name else 2e4],
        "tau": [1.6, 1.25, 1.1, 1.02],
        "delta": [2.95, 2.6, 0.01, 1.9],
    }
    rows = [
        next(v for key, v in columns.items() if text.endswith(key) or text.startswith(key)) for text in meaning_of(name)
    ]
    return np.transpose(rows).astype(float)


NAMES = sorted({item["fname"] for item in external_function_map.values() if len(item["arg_units"]) > 1})
SOME = ("T_hp", "vf_hp", "v_up", "h_sp", "lambda_liq_hp", "cp_vap_hp", "w_liq_tp", "h_vap_sat_p", "p_sat_t", "phir_dt")


@pytest.mark.parametrize("names", [SOME, pytest.param(NAMES, marks=pytest.mark.slow)], ids=["some", "all"])
def test_three_derivatives_are_those_of_differences(names):
    for name in names:
        x = ca.SX.sym("x", len(meaning_of(name)))
        orders = [Properties(fluid())(name, *ca.vertsplit(x))]
        for point in arguments_for(name):
            along, derivatives = point * [0.6, -1][: point.size], orders[:1]
            for _ in range(3):
                derivatives.append(ca.densify(ca.jtimes(derivatives[-1], x, ca.SX(along))))
            function = ca.Function("f", [x], [ca.vertcat(*derivatives)])
            here, before, after = (function(point + step * along).full().ravel() for step in (0, -1e-5, 1e-5))
            slack = 1e-6 * np.abs(here).max()
            assert here[1:] == pytest.approx((after - before)[:3] / 2e-5, rel=1e-4, abs=slack), (name, point)


def test_every_function_of_idaes_is_known():
    assert all(is_property(item["fname"]) for item in external_function_map.values())


def test_an_absent_phase_is_saturated_or_metastable():
    assert value("h_vap_hp", 400, 1e3) == pytest.approx(value("h_vap_sat_p", 1e3), rel=1e-10)
    assert value("v_vap_hp", 2500, 3e4) == value("v_liq_hp", 2500, 3e4) == value("v_hp", 2500, 3e4)
    superheated = PropsSI("D", "T|liquid", 400, "P", 1e5, "Water")
    assert 1 / value("v_liq_tp", 400, 100) == pytest.approx(superheated, rel=1e-9)


def test_files_that_cannot_be_read_are_named(tmp_path):
    with pytest.raises(nmpc.ModelError, match="'argon' has no readable parameters"):
        fluid("argon")
    with pytest.raises(nmpc.ModelError, match="no correlation for the function 'mu' of nh3"):
        value("mu", 1.0, 1.0, of="nh3")
    for path in fluid_in(str(get_parameter_path()), "r32")._folder.glob("r32_*"):
        (tmp_path / path.name).write_text(path.read_text()[: None if path.suffix == ".json" else 3000])
    with pytest.raises(nmpc.ModelError, match="r32_expressions_eos.nl' cannot be read"):
        Properties(fluid_in(str(tmp_path), "r32"))("p", ca.SX(1), ca.SX(1))
