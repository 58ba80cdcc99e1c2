"""Units convert by the factors of the handbooks, or are refused if plants use them in several ways."""

import pyomo.environ as pyo
import pytest
from hypothesis import given
from hypothesis import strategies as st
from pyomo.dae import ContinuousSet, DerivativeVar

import pyomo_nmpc as nmpc
from pyomo_nmpc.commands.recorded import DataFile
from pyomo_nmpc.io.reading.tag_map import read_tag_map
from pyomo_nmpc.io.units import conversion, differ

POUND = 0.45359237  # kg
FOOT = 0.3048  # m
PSI = POUND * 9.80665 / 0.0254**2  # Pa
BTU = 1055.056  # J
GALLON = 3.785411784  # l

SCALES = [
    *((old, "kg/kg", 0.01) for old in ("wt%", "wt.%", "% w/w", "%(m/m)", "mass %", "Gew.-%", "% by weight", "%wt")),
    *((old, "mol/mol", 0.01) for old in ("mol%", "mol-%", "mole %", "% mol")),
    *((old, "m3/m3", 0.01) for old in ("vol%", "Vol.-%", "% v/v", "%vol")),
    ("wt%", "%", 1),
    ("mol%", "-", 0.01),
    ("ppm", "%", 1e-4),
    ("ppmw", "mg/kg", 1),
    ("ppbv", "vol%", 1e-7),
    ("g/kg", "wt%", 0.1),
    ("kg/t", "‰", 1),
    ("mmol/mol", "mol%", 0.1),
    ("mol%/min", "mol/mol/h", 0.6),
    ("g/g/h", "1/d", 24),
    ("klb/h", "t/h", POUND),
    ("lbs/hr", "Kg/h", POUND),
    ("lbmol/h", "kmol/h", POUND),
    ("short_ton/d", "metric_ton/d", 2 * POUND),
    ("oil_barrel", "l", 42 * GALLON),
    ("imperial_gallon", "l", 4.54609),
    ("gpm", "l/min", GALLON),
    ("ML/d", "m³/d", 1000),
    ("Mg/h", "t/h", 1),
    ("mcg/mL", "mg/l", 1),
    ("µM", "mol/m3", 1e-3),
    ("μS/cm", "mS/m", 0.1),
    ("ft3/min", "dm^3/s", FOOT**3 * 1000 / 60),
    ("cubic meters per hour", "liters/second", 1 / 3.6),
    ("MMBtu/h", "kW", BTU / 3.6),
    ("kBtu", "kJ", BTU),
    ("Gcal/h", "MW", 4.184 / 3.6),
    ("hp", "W", 550 * FOOT * POUND * 9.80665),
    ("MVA", "kVA", 1000),
    ("psia", "kPa", PSI / 1000),
    ("psi", "bar", PSI / 1e5),
    ("psid", "mbar", PSI / 100),
    ("barg/min", "kPa/s", 100 / 60),
    ("mmH2O", "Pa", 9.80665),
    ("kgf/cm2", "kPa", 98.0665),
    ("mPas", "cP", 1),
    ("cSt", "mm2/s", 1),
    ("rpm", "rad/s", 0.10471975511966),
    ("Hz", "1/min", 60),
    ("delta_degF", "K", 5 / 9),
    ("°F", "Δ°C", 5 / 9),
    ("delta °C", "degF", 1.8),
    ("°R", "K", 5 / 9),
    ("Btu/lb °F", "kJ/kg K", BTU / POUND * 1.8 / 1000),
    ("Btu/hr-ft2-°F", "W/m2K", BTU / 3600 / FOOT**2 * 1.8),
    ("kg/m2·h", "kg m⁻² s⁻¹", 1 / 3600),
    ("mol/l min", "mol/(l*s)", 1 / 60),
    ("kg m^(-1) s^(-2)", "kPa", 1e-3),
    ("meter ** 3 / hour", "l / h", 1000),
    ("cm^0.5", "m^(1/2)", 0.1),
    ("(km/h)^2", "m2/s2", 1 / 3.6**2),
    # Whatever these mean, they mean it on both sides.
    ("Nm3/h", "Nm³/min", 1 / 60),
    ("mt/d", "mt/h", 1 / 24),
    ("kJ/kg*K", "J/kg*K", 1000),
]


@pytest.mark.parametrize(("old", "new", "scale"), SCALES)
def test_one_meaning(caplog, old, new, scale):
    assert conversion(old, new) == (pytest.approx(scale, rel=1e-12), 0)
    assert not caplog.records


@pytest.mark.parametrize(
    ("old", "new", "value", "converted"),
    [
        ("*F", "°C", 212, 100),
        ("oC", "K", 1, 274.15),
        ("Â°C", "degR", 0, 491.67),
        ("BARG", "bar abs", 1, 2.01325),
        ("bar(ü)", "kPa(g)", 1, 100),
        ("psig", "psia", 0, 101325 / PSI),
    ],
)
def test_scales_with_a_zero_of_their_own(old, new, value, converted):
    scale, offset = conversion(old, new)
    assert scale * value + offset == pytest.approx(converted, rel=1e-12)


SEVERAL = {
    "mol/mol": "wt%, vol%, % w/w, kg/kg, g/kg, l/l, ppmw, ppmv, m/m, v/v",
    "mol%/h": "wt%/h, g/g/min",
    "m3/h": "Nm3/h, nm3/h, NM3/h, Sm³/h, sm3/h, am3/h, kNm3/h, km3/h, Mm3/d, mm3/d, MMm3/d, nl/min, NL/min, sL/h, "
    "mls/min, mln/min, ln/min, scfm, MMSCFD, mscf/d, sccm, slpm, cfm, ML/min, gal/min, kgal/h, Mgal/d, MGD, bbl/d, "
    "kbbl/d, Mbbl/d, BPD, pint/h, floz/min",
    "kg/h": "mt/h, MT/h, Mt/a, ton/h, tons/d, kton/a, mtonne/h, dt/h, Mlb/h, mlb/h, MMlb/h, oz/min, gr/min, kg/month",
    "W": "MBtu/h, mBtu/h, MBTU/h, dBm, kVA, slpm",
    "m": "MM, Mm",
    "g/l": "Mg/L",
    "mol/l": "Mmol/l",
    "Pa": "Mbar",
    "A": "MA",
    "S/m": "MS/cm",
    "kJ": "Btu*h/s*h",
    "kW": "kWs",
    "rad": "grad, mil",
    "Hz": "rpm, rad/s",
    "%": "alpha, dB",
    "kJ/(kg K)": "Btu/lb*°F",
    "barg": "psid",
}


@pytest.mark.parametrize(("old", "new"), [(old, new) for new, olds in SEVERAL.items() for old in olds.split(", ")])
def test_several_meanings(old, new):
    for pair in ((old, new), (new, old)):
        with pytest.raises(nmpc.DataError, match="no single meaning|cannot be converted"):
            conversion(*pair)


def test_what_the_old_unit_leaves_open(caplog):
    for pair in (("ppm", "mol/mol"), ("ppm", "mg/kg"), ("psi", "psig"), ("psi", "bara")):
        with pytest.raises(nmpc.DataError, match="no single meaning"):
            conversion(*pair)
    assert conversion("%", "mol/mol") == (0.01, 0) and "fraction of" in caplog.text
    assert conversion("bar", "barg") == (1, -1.01325) and "taken to be absolute" in caplog.text


def test_a_warning_is_due_where_units_may_differ():
    assert all(differ(*pair) for pair in [("wt%", "mol%"), ("mt/h", "kg/h"), ("Nm3/h", "m3/h"), ("barg", "bar")])
    assert not any(differ(*pair) for pair in [("wt%", "%"), ("Nm3/h", "Nm³/h"), ("-", "pH"), ("°C", "degC")])


@given(st.text("mkgMhs°CF%/*^()-.123 ²_Δ", max_size=12))
def test_any_text_converts_or_is_refused(text):
    try:
        there = conversion(text, "m")
    except nmpc.DataError:
        return
    assert there.scale * conversion("m", text).scale == pytest.approx(1)


@pytest.fixture
def tag(tmp_path):
    def converted(entry, label, stated=None, section="moves"):
        (path := tmp_path / "tags.toml").write_text(f"convert_units = true\n[{section}]\nu = {entry}", encoding="utf-8")
        return getattr(read_tag_map(path).converted(lambda _: label, stated and {"u": stated}), section)["u"]

    return converted


@pytest.mark.parametrize(
    ("unit", "label"),
    [
        ("mt/h", "feed, kg/h"),
        ("wt%", "purity, mol%"),
        ("wt%", "mole fraction of water, -"),
        ("m3/h", "air, Nm3/h"),
        ("degC", "temperature rise, K"),
        ("barg", "pressure drop, Pa"),
    ],
)
def test_no_move_goes_to_the_plant_in_a_doubtful_unit(tag, unit, label):
    with pytest.raises(nmpc.DataError, match="'u': .*Give the tag a unit with one meaning, or a scale"):
        tag(f'{{ tag = "OP", unit = "{unit}" }}', label)


def test_a_tags_unit_settles_what_the_file_leaves_open(tag):
    assert tag('{ tag = "OP", unit = "t/h" }', "feed, kg/h").to_plant(2500) == 2.5
    assert tag('{ tag = "PV", unit = "t/h" }', "feed, kg/h", "mt/h", "tags").to_model(2) == 2000
    assert tag('{ tag = "PV", unit = "barg" }', "drum, kPa", "bar", "tags").to_model(1) == 201.325
    assert tag('{ tag = "PV", unit = "delta °F" }', "temperature rise, K", "°F", "tags").to_model(9) == pytest.approx(5)
    with pytest.raises(nmpc.DataError, match="its unit is 'mol%', but the file has it in 'wt%'"):
        tag('{ tag = "PV", unit = "mol%" }', "purity, mol/mol", "wt%", "tags")


def test_a_commands_advice_on_a_doubtful_unit_leads_to_the_right_values(tmp_path, caplog):
    m = pyo.ConcreteModel()
    m.t = ContinuousSet(bounds=(0, 1))
    m.x = pyo.Var(m.t, initialize=1, doc="flow, t/h")
    m.dx = DerivativeVar(m.x)
    m.lag = pyo.Constraint(m.t, rule=lambda m, t: m.dx[t] == -m.x[t])
    system = nmpc.System(m, inputs=[])
    (path := tmp_path / "data.csv").write_text("time,x (mt/h)\n0,2\n")
    DataFile(path, None).table(system, ["x"])
    assert "has x in mt/h, but the model has it in t/h. To convert it, give its tag a unit" in caplog.text
    caplog.clear()
    (tags := tmp_path / "tags.toml").write_text('[tags]\nx = { tag = "x", unit = "tonne/h" }')
    assert DataFile(path, read_tag_map(tags)).table(system, ["x"])["x"].item() == 2 and not caplog.records


def test_a_stored_map_needs_no_unit_that_could_not_be_converted(tag):
    assert tag('"OP"', "air, Nm3/h").to_plant(7) == 7
