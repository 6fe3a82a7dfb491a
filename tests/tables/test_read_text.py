"""Text files as people save them: the clean file's rows, or a message that names the cause."""

import gzip
import re
import sys

import pytest

from persincent_spark import PersincentWarning
from tests.tables.reading import COMMUTERS, HEADER, TEXT, opened, read, refusal, saved

LINES = TEXT.splitlines()
FRENCH = TEXT.replace(",", ";").replace(".", ",")
QUOTED = re.sub(r"[^,\n]+", r'"\g<0>"', TEXT)
NUMBERED = "".join(f'"{at}",{line}\n' for at, line in enumerate(LINES[1:], 1))

RESAVINGS = {
    "old Mac line ends": TEXT.replace("\n", "\r"),
    "mixed line ends": TEXT.replace("\n", "\r\n", 4),
    "no last line end": TEXT.rstrip(),
    "DOS end of file": TEXT + "\x1a",
    "padded with zeros": TEXT.replace("car", "car\0\0\0") + "\0" * 300,
    "blank rows": TEXT.replace("ben", "\n   \n,,,\nben", 1) + ",,,\n,\n\n",
    "title with commas": "Survey, Lyon, spring 2026, final\n\nExported,2026-03-01\n" + TEXT,
    "padded title": "Survey;;;\n;;;\n" + FRENCH,
    "two header rows": "who,what,money,welfare\n" + TEXT,
    "sep line": "sep=;\n" + FRENCH,
    "comments": "# made by a script\n" + TEXT.replace("ben", "# the others\nben", 1),
    "header as a comment": "# " + TEXT,
    "code fence": f"```csv\n{TEXT}```\n",
    "header case and spacing": " Individual ,ALTERNATIVE,Utility,social\xa0\n"
    + TEXT[len(HEADER) :],
    "spaces": TEXT.replace(",", " , "),
    "spaces before quotes": QUOTED.replace(",", ", "),
    "trailing separators": TEXT.replace("\n", ",\n"),
    "trailing separators below the header": HEADER + TEXT[len(HEADER) :].replace("\n", ",\n"),
    "a table that starts at B3": ",,,,\n,,,,\n" + "".join(f",{line}\n" for line in LINES),
    "R's write.csv": '"",' + HEADER + NUMBERED,
    "R's write.table": (QUOTED.splitlines()[0] + "\n" + NUMBERED).replace(",", " "),
    "decimal comma in quotes": QUOTED.replace(".", ","),
    "decimal comma and tabs": FRENCH.replace(";", "\t"),
    "bars": TEXT.replace(",", "|"),
    "typographic minus": TEXT.replace("-", "−"),
    "brackets": re.sub(r"-([\d.]+)", r"(\1)", TEXT),
    "trailing minus": re.sub(r"-([\d.]+)", r"\1-", TEXT),
    "currency": re.sub(r";([\d,]+);", ";\\1\xa0€;", FRENCH),
    "joined files": "\ufeff" + TEXT.replace("ben", f"\ufeff{HEADER}ben", 1),
    "UTF-16 without a mark": TEXT.encode("utf-16-le"),
    "UTF-32": TEXT.encode("utf-32"),
    "UTF-32 without a mark": TEXT.encode("utf-32-be"),
    "UTF-16 without a mark, below a Chinese title": ("上海一月报告\n" + TEXT).encode("utf-16-be"),
    "UTF-16 without a mark, below a ruler": ("=" * 80 + "\n" + TEXT).encode("utf-16-le"),
    "gzip under a plain name": gzip.compress(TEXT.encode()),
}


@pytest.mark.parametrize("block", [7, 1 << 20])
@pytest.mark.parametrize("name", RESAVINGS)
def test_resavings_give_the_clean_rows(name, block, tmp_path, sizes):
    sizes.text_block_bytes = block
    assert read(saved(tmp_path, RESAVINGS[name])) == COMMUTERS


@pytest.mark.parametrize("block", [7, 1 << 20])
@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "cp1252", "utf-16", "utf-16-be"])
def test_one_accent_in_a_short_file_is_read_right(encoding, block, tmp_path, sizes):
    # Statistical detectors get several of these wrong, even among just these encodings.
    sizes.text_block_bytes = block
    for name in ("Rhône", "CRÉÉE", "Côte-d’Or", "Größe", "Ávila", "nº 1", "5€", "10 €"):
        path = saved(tmp_path, f"{HEADER}{name},x,1,2\r\n".encode(encoding))
        assert read(path) == [(name, "x", 1, 2)]


@pytest.mark.parametrize("encoding", ["utf-16", "utf-16-le", "utf-16-be", "utf-32"])
@pytest.mark.parametrize("who", ["a", "ab"])  # one of them puts half an emoji at the sample's end
def test_emoji_are_read_right(who, encoding, tmp_path):
    bikes = "🚲" * 300
    path = saved(tmp_path, f"{HEADER}{who},{bikes},1,2\n".encode(encoding))
    assert read(path) == [(who, bikes, 1, 2)]


@pytest.mark.parametrize(
    ("name", "encoding"),
    [("Тверь", "cp1251"), ("Πάτρα", "cp1253"), ("横浜市", "euc_jp"), ("上海", "gbk")],
)
def test_other_scripts_need_their_encoding_named(name, encoding, tmp_path):
    path = saved(tmp_path, f"{HEADER}{name},x,1,2\n".encode(encoding))
    assert "--encoding" in refusal(path)
    assert read(path, encoding=encoding) == [(name, "x", 1, 2)]


def test_only_wide_encodings_need_the_detector(tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "charset_normalizer", None)
    text, rows = HEADER + "Zoé,x,1,2\n", [("Zoé", "x", 1, 2)]
    for encoding in ("utf-8", "utf-8-sig", "cp1252"):
        assert read(saved(tmp_path, text.encode(encoding))) == rows
    wide = saved(tmp_path, text.encode("utf-16"))
    assert "needs charset-normalizer" in refusal(wide)
    assert read(wide, encoding="utf-16") == rows


DAMAGED = {
    "is empty": "\n \n",
    "line 12: the header has 4 cells but this row has 2": TEXT[:-8],
    "line 6: the header has 4 cells but this row has 5 (a decimal comma": TEXT.replace(".", ","),
    "line 2: the header has 4 cells but this row has 5": HEADER + "1,a,1,5,2\n2,a,2,5,2\n",
    "line 12: a quote is never closed": QUOTED[:-2],
    "line 2: a quote is not closed": HEADER + 'a,"car,1,2\na,"bus",3,4\nb,5" pie,3,4\n',
    "truncated or damaged": gzip.compress(TEXT.encode())[:-12],
    "is truncated, or not utf-16": TEXT.encode("utf-16")[:-1],
    "not utf-8 throughout": (TEXT + "é,a,1,1\n").encode() + "é,b,1,1\n".encode("cp1252"),
    "neither UTF-8 nor Windows": (TEXT + "é,a,1,1\n").encode("cp1252") + "é,b,1,1\n".encode(),
    "--encoding cp1251": (TEXT + "Иван,a,1,1\n").encode("cp1251"),
    "longer than the limit of 1,048,576 bytes": TEXT + "x" * (1 << 20) + ",a,1,1\n",
    "is not text": bytes(range(1, 128)),
    "save it as plain .xlsx": b"\xd0\xcf\x11\xe0\xa1\xb1",
    "a web page": "<!DOCTYPE html><p>Sign in</p>",
    "2 columns named utility": "individual,alternative,utility,utility,social\na,b,1,2,3\n",
    "--input-format pairs": "1,1,10,-9\n1,2,9,-3\n",
    "mixes decimal marks: '7.5' and '4,5'": FRENCH.replace("7,5", "7.5").replace("2,5", "3"),
    "mixes currencies": HEADER + "a,x,$1,1\na,y,€1,1\n",
    "--separator": TEXT.replace(",", ":"),
}


@pytest.mark.parametrize("message", DAMAGED)
def test_damage_is_named(message, tmp_path):
    assert message in refusal(saved(tmp_path, DAMAGED[message]))


def test_an_endless_line_is_refused_without_reading_it(tmp_path):
    # The damaged end would be reported if the reader got that far.
    bomb = gzip.compress(b"x" * (1 << 25), 1)[:-20]
    assert "longer than the limit" in refusal(saved(tmp_path, bomb, "t.csv.gz"))


def test_flags_settle_what_the_file_does_not(tmp_path):
    assert read(saved(tmp_path, TEXT.replace(",", ":")), separator=":") == COMMUTERS
    assert read(saved(tmp_path, HEADER + "x,y,1,2\n" + TEXT), header_row=3) == COMMUTERS
    russian = saved(tmp_path, (HEADER + "Иван,a,1,2\n").encode("cp1251"))
    assert read(russian, encoding="cp1251") == [("Иван", "a", 1, 2)]
    for name, value in {"separator": ";;", "decimal": "x", "encoding": "klingon"}.items():
        assert name in refusal(russian, **{name: value})


@pytest.mark.parametrize(
    ("separator", "utilities", "social", "expected"),
    [
        (",", ["1.234", "2"], "1", [1.234, 2]),
        (",", ["1,234", "2.5"], "1", [1234, 2.5]),
        (",", ["1,234", "2"], "0.5", [1234, 2]),
        (",", ["1,234", "2"], "1", None),
        (",", ["1.234", "2"], "0,5", None),
        (";", ["1.234", "2"], "1", None),
        (";", ["1,234", "2"], "1", None),
        (";", ["1.234", "2"], "0,5", [1234, 2]),
        (";", ["1.234", "0.125"], "0,5", [1.234, 0.125]),
        (";", ["1,234", "1.234.567"], "1", [1.234, 1234567]),
        (";", ["1'234.5", "12,34,567"], "1", [1234.5, 1234567]),
    ],
)
def test_thousands_are_never_guessed(separator, utilities, social, expected, tmp_path):
    rows = [HEADER.strip().split(","), *(["a", str(n), u, social] for n, u in enumerate(utilities))]
    path = saved(tmp_path, "".join('"' + f'"{separator}"'.join(row) + '"\n' for row in rows))
    if expected:
        assert [row[2] for row in read(path)] == expected
    else:
        assert "--decimal" in refusal(path)
        both = {read(path, decimal=mark)[0][2] for mark in ("point", "comma")}
        assert both == {1.234, 1234}


def test_the_last_row_of_a_long_file_decides_for_the_first(tmp_path):
    body = "".join(f"{n};x;1.250;1\n" for n in range(140_000))
    text = (HEADER.replace(",", ";") + body + "Zoé;x;0,5;1\n").encode("cp1252")
    content = opened(saved(tmp_path, text))[1]
    assert content.slice(0, 1).to_pylist()[0] == {
        "individual": "0",
        "alternative": "x",
        "utility": 1250,
        "social": 1,
    }
    assert content["individual"][-1].as_py() == "Zoé"


@pytest.mark.parametrize(
    ("ids", "expected"),
    [
        (["-9223372036854775808", "0", "7"], [-(2**63), 0, 7]),
        *(
            (["1", odd], None)
            for odd in ("9223372036854775808", "01", "+1", "1.0", "0x1", "NA", "#1")
        ),
    ],
)
def test_ids_are_integers_only_if_nothing_is_lost(ids, expected, tmp_path):
    path = saved(tmp_path, HEADER + "".join(f"{who},x,1,1\n" for who in ids))
    assert opened(path)[1]["individual"].to_pylist() == (expected or ids)
    assert opened(path, text_ids=True)[1]["individual"].type == "string"


def test_two_ways_to_encode_an_accent_are_two_ids(tmp_path):
    ids = ["e\u0301", "\xe9"]
    path = saved(tmp_path, HEADER + "".join(f"{who},x,1,1\n" for who in ids))
    with pytest.warns(PersincentWarning, match="are taken for two individuals"):
        assert opened(path)[1]["individual"].to_pylist() == ids
    assert opened(path, text_ids=True)[1]["individual"].to_pylist() == ids


def test_a_mistyped_id_is_pointed_out(cli, tmp_path):
    result = cli("solve", saved(tmp_path, TEXT.replace("ana", "Ana", 1)), "--out", tmp_path / "r")
    assert result.status == 2
    assert "'Ana' and 'ana'" in result.err


def test_unreadable_numbers_are_shown_as_written(cli, tmp_path):
    path = saved(tmp_path, FRENCH.replace("social", "co2").replace("-4,5", "4,5 kg"))
    result = cli("solve", path, "--emissions", "CO2", "--out", tmp_path / "run")
    assert result.status == 2
    assert "'co2'" in result.err
    assert "individual dee, alternative scooter: '4,5 kg'" in result.err


def test_json_lines(tmp_path):
    def line(who, utility, more=""):
        ids = f'"individual": {who}, "alternative": "x"'
        return f'{{{ids}, "utility": {utility}, "social": 1{more}}}\n'

    def path(*lines):
        return saved(tmp_path, "".join(lines), "table.jsonl")

    assert read(path(line('"1"', 1.234), "\n", line('"2"', '"2"'))) == [
        ("1", "x", 1.234, 1),
        ("2", "x", 2, 1),
    ]
    assert read(path(line(2**60 + 1, 3, ', "tags": [1]'))) == [(2**60 + 1, "x", 3, 1)]
    assert "line 2" in refusal(path(line(1, 1), line(2, 1)[:-9]))
    assert "one JSON document" in refusal(path(f"[{line(1, 1)}]"))
    assert "lists or records" in refusal(path(line([1], 1)))
    many = [line(n, 1) for n in range(20_000)]
    assert read(path(*many, line('"z"', 0.5)))[-1] == ("z", "x", 0.5, 1)
    assert "weight first appears" in refusal(path(*many, line(-1, 1, ', "weight": 2')))


def test_the_format_of_the_papers_code(tmp_path, cli):
    text = "# utilities, then energy\n10,9,6\n9, 3, 0\n\n# the next\n7.5,4.5\n12,2 # kWh\n"
    path = saved(tmp_path, text, "data.txt")
    expected = [(0, 0, 10, -9), (0, 1, 9, -3), (0, 2, 6, 0), (1, 0, 7.5, -12), (1, 1, 4.5, -2)]
    assert read(path) == expected
    summary = cli("solve", path, "--budget", 4, "--out", tmp_path / "run", "--json").json
    assert (summary["spent"], summary["welfare_gain"]) == (4, 16)
    assert summary["columns"]["emissions"] == "energy"
    assert read(saved(tmp_path, "1,2\n3,4\n"), input_format="pairs") == [
        (0, 0, 1, -3),
        (0, 1, 2, -4),
    ]
    assert "individual 2 has utilities but no" in refusal(saved(tmp_path, text + "1,2\n"))
    assert "2 utilities but 1 values" in refusal(saved(tmp_path, text + "1,2\n3\n"))


def test_a_backslash_before_a_closing_quote_stays(tmp_path):
    assert read(saved(tmp_path, HEADER + '"C:\\","a""b",1,2\n')) == [("C:\\", 'a"b', 1, 2)]
