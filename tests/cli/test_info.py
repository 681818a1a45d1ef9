import json

import pytest


def test_every_format_file_gives_its_expected_summary(cli, shared_data):
    expected = json.loads((shared_data / "segy" / "expected.json").read_text())
    assert len(expected) > 40
    for name, truth in expected.items():
        code, out, err = cli("info", shared_data / "segy" / name, "--json")
        if "refuse" in truth:
            assert code == 2 and truth["refuse"] in err and err.count("\n") == 1, name
            continue
        assert code == 0, (name, err)
        if "read_or_refuse" not in truth:
            summary = json.loads(out)
            for key, value in truth.items():
                assert summary[key] == (value and pytest.approx(value, rel=1e-6, abs=0)), (name, key)
