import json

import numpy as np
import pytest

from tests.io.made_files import HEADERS, SHOT, TRACES, save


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


def test_amplitudes_cover_the_finite_samples_of_all_traces(cli, tmp_path):
    traces = TRACES * np.float32(1e20)
    traces[5, 5] = np.nan
    code, out, _ = cli("info", save(tmp_path / "a", traces, HEADERS | {"trid": 1 + (SHOT == 0)}), "--json")
    summary = json.loads(out)
    assert (code, summary["traces"], summary["geometry"]["traces"]) == (0, 60, 50)
    assert summary["rms"] == pytest.approx(np.sqrt(np.nanmean(traces.astype(float) ** 2)))
    assert summary["geometry"]["offset"] == [100, 550] and "1 trace (6)" in summary["notes"][-1]


def test_a_file_with_no_geometry_or_interval_is_still_summarised(cli, tmp_path):
    path = save(tmp_path / "a\x1b[2J", headers={"dt": 0}, su=True)
    code, out, _ = cli("info", path)
    assert code == 0 and "give --dt" in out and "no geometry" in out and "\x1b" not in out
    summary = json.loads(cli("info", path, "--json")[1])
    assert summary["dt"] is None and summary["geometry"] is None


def test_a_3d_survey_is_summarised(cli, shared_data):
    assert "3-D" in cli("info", shared_data / "segy" / "f3.sgy")[1]


@pytest.mark.parametrize(
    "words", ["--spacing 12.5", "--spacing 12.5,0.004", "--spacing 12.5 0.004", "--spacing=12.5"]
)
def test_spacing_takes_one_or_two_numbers_and_no_file_name(cli, tmp_path, words):
    path = save(tmp_path / "a", headers={})
    for arguments in ((*words.split(), path, "--json"), ("--json", path, *words.split())):
        assert json.loads(cli("info", *arguments)[1])["geometry"]["midpoint"] == [0, 737.5]


@pytest.mark.parametrize(
    "words", ["--spacing wide", "--spacing 1,2,3", "--spacing 0", "--dt 4", "--header-bytes sx"]
)
def test_a_wrong_option_is_one_line(cli, tmp_path, words):
    code, out, err = cli("info", save(tmp_path / "a"), *words.split())
    assert (code, out, err.count("\n")) == (2, "", 1) and words.split()[0] in err
