"""When memory runs out, the message names what grew."""

import pytest
from command import ovb


def exhausted(*arguments, **options):
    raise MemoryError("Unable to allocate 9 GiB")


@pytest.mark.parametrize(
    ("place", "large", "said"),
    [
        ("pandas.read_csv", 1 << 28, "for the table, which is held whole. Try fewer columns"),
        ("ovb.mixture._refit.search_from_above", 1 << 28, "for the search for clusters"),
        ("ovb.mixture._refit.search_from_above", 100, "The summaries of 12 subjects already hold"),
    ],
)
def test_it_names_what_grew(tmp_path, monkeypatch, capsys, place, large, said):
    rows = [f"{subject},{time},{subject * time % 5}" for subject in range(12) for time in range(4)]
    (tmp_path / "data.csv").write_text("\n".join(["subject,time,y", *rows]))
    monkeypatch.setattr(place, exhausted)
    monkeypatch.setattr("ovb.cli._memory._LARGE_STORE", large)
    assert ovb(f"fit {tmp_path}/data.csv --model regression --formula 1 --out {tmp_path}/fit") == 1
    message = capsys.readouterr().err
    assert said in message and "9 GiB" in message
    assert ("summaries" in message) == (large == 100)
