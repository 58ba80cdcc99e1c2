import math

import pytest

import pyomo_nmpc as nmpc
from pyomo_nmpc.io.reading.tag_map import read_tag_map

MAP = """Time-Unit = "min"
[Tags]
fs.tank.T = { tag = "Température réacteur", scale = 2, offset = 273.15, upper = 500 }
"x[1]" = "AI\u00a01"
"""


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "cp1252"])
def test_as_people_save_it(tmp_path, encoding):
    (path := tmp_path / "tags.toml").write_bytes(MAP.replace("\n", "\r\n").encode(encoding))
    found = read_tag_map(path)
    assert found.time_unit == 60
    assert {name: tag.tag for name, tag in found.tags.items()} == {"fs.tank.T": "Température réacteur", "x[1]": "AI 1"}
    tag = found.tags["fs.tank.T"]
    assert (tag.to_model(10), tag.to_plant(293.15)) == pytest.approx((293.15, 10))
    assert math.isnan(tag.to_model(200))


def test_one_stray_byte_leaves_the_rest_unicode(tmp_path, caplog):
    (path := tmp_path / "tags.toml").write_bytes(MAP.encode() + b"# \xb0C\n")
    assert read_tag_map(path).tags["fs.tank.T"].tag == "Température réacteur"
    assert "line 5" in caplog.text


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("[tags]\nT = \u201cTI\u201d", "line 2.*typographic"),
        ('[tags]\nT = "\\\\pi\\TI"', "line 2.*single quotes"),
        ('[tags]\nx[1] = "a"', "line 2.*in quotes"),
        ('[tag]\nT = "a"', "Did you mean 'tags'"),
        ('[tags]\nT = { tag = "a", ofset = 1 }', "Did you mean 'offset'"),
        ('[tags]\nT = { tag = "a", scale = 0 }', "scale that is not 0"),
        ("[tags]\nT = 101", "needs a tag in quotes"),
        ('[tags]\nT = "a"\n[constants]\nT = 1', "both in"),
        ('[format]\ntimezone = "Berlin"', "no timezone 'Berlin'"),
        ('time_unit = "m"', "time_unit must be"),
    ],
)
def test_mistakes(tmp_path, text, message):
    (path := tmp_path / "tags.toml").write_text(text, encoding="utf-8")
    with pytest.raises(nmpc.DataError, match=message):
        read_tag_map(path)
