import random

import pytest

from tagbridge.plugins.sdk import Row, TableError, read_table, table


def read(text):
    return read_table(text, ["tag", "address"], ["scale", "word_order"])


def values(text):
    return [(row.text("tag"), row.integer("address"), row.number("scale")) for row in read(text)]


def cell(text):
    return Row(7, {"x": text})


@pytest.mark.parametrize(
    "text",
    [
        "tag,address,scale\na,16,0.1\nb,2,\n",
        "tag,address,scale\r\na,16,0.1\r\nb,2",
        "tag;address;scale\na;16;0,1\nb;2;\n",
        "tag\taddress\tscale\na\t16\t0,1\nb\t2\t\n",
        "tag|address|scale\na|16|.1\nb|2\n",
        "sep=:\ntag:address:scale\na:16:0.1\nb:2:\n",
        '"tag","address","scale"\n"a","16","0,1"\n"b","2",""\n',
        'tag, address, scale\n a , "16", 1E-01\nb, 2.0,\n',
        "Site map, rev. 3;;\nby;hand;\n;;\nTAG; Address (from 0) ;Scale\na;0x10;0,1\n;;\n\nb;2;\n",
        ',note,scale,address,tag,\n,"two\nlines",0.1,16#10,a,\n,,,2,b,,\n',
        "tag,address,scale\n# pumps\na,\uff11\uff16,0.1\ntag,address,scale\n#c,3\nb,\xa02\n",
    ],
)
def test_each_way_of_saving_gives_the_same_rows(text):
    assert values(text) == [("a", 16, 0.1), ("b", 2, None)]


def test_a_row_knows_the_line_on_which_it_starts():
    rows = read('Title\n\ntag,address,note\na,1,"x\ny"\n\nb,2\n')
    assert [row.line for row in rows] == [4, 7]


@pytest.mark.parametrize("error", ["#REF!", "#N/A", "#NV", "#NAME?", "#DIV/0!"])
def test_a_spreadsheets_error_is_not_taken_for_a_comment(error):
    assert values(f"tag,address\n{error},1\n") == [(error, 1, None)]


@pytest.mark.parametrize(
    ("text", "line", "message"),
    [
        ("", 1, "no header with the columns tag, address"),
        ("Title\ntag;adress\n", 2, "no column named address"),
        ("tag,address,Tag\n", 1, "two columns named tag"),
        ("tag,address,scael\n", 1, "unknown column 'scael'; did you mean 'scale'"),
        ("tag,address,scale\na,1,0,1\n", 2, "more cells than the header"),
        ('tag,address\na,1\n"b,2\nc,3\n', 3, "quotes do not match"),
        ("tag,address\n" + "a" * 5000, 2, "limit of 4096 characters"),
        ("tag,address\n" + "a," * 300, 2, "limit of 256 columns"),
        ("tag,address\n" + "a,1\n" * 11, 12, "limit of 10 rows"),
        ("tag,address\n" + "\n" * 2_000_000, 1_100_001, "limit of 1100000 lines"),
        ("tag;address\na;40.001\n", 2, "address: '40.001' is ambiguous; write 40001"),
        ('tag,address\na,"1,000"\n', 2, "ambiguous"),
        ("tag;address;scale\na;1;0,5\nb;1.000;\n", 3, "ambiguous"),
        ("tag;address;scale\na;1;0,5\nb;1;0.5\nc;1;1,125\n", 4, "ambiguous"),
    ],
    ids=lambda value: str(value)[:30],
)
def test_a_mistake_names_its_line_and_cause(text, line, message, monkeypatch):
    monkeypatch.setattr(table, "MAX_ROWS", 10)
    with pytest.raises(TableError, match=message) as caught:
        values(text)
    assert caught.value.line == line


@pytest.mark.parametrize(
    "text", ["tag;address;scale\na;1;1,125\nb;2;0,5\n", "tag,address,scale\na,1,1.125\n"]
)
def test_the_rest_of_the_table_can_settle_a_decimal_mark(text):
    assert values(text)[0] == ("a", 1, 1.125)


@pytest.mark.parametrize(
    ("text", "number"),
    [("\u22125", -5), ("0,001", 0.001), ("40\u202f001", 40001), ("1'000.5", 1000.5), ("0XfF", 255)],
)
def test_numbers(text, number):
    assert cell(text).number("x") == number


@pytest.mark.parametrize(
    "text", ["nan", "inf", "1e999", "1e30", "1_0", "5 V", "(5)", "1,2,3", "1 2", "10³", "1.5"]
)
def test_what_is_not_plainly_a_whole_number_is_refused(text):
    with pytest.raises(TableError, match=r"^x: "):
        cell(text).integer("x")


def test_flags_and_choices():
    assert [cell(text).flag("x") for text in ("WAHR", "No", "")] == [True, False, None]
    assert cell("Low First").choice("x", ["high_first", "low_first"]) == "low_first"
    with pytest.raises(TableError, match="neither yes nor no"):
        cell("maybe").flag("x")
    with pytest.raises(TableError, match="'c' is not one of a, b"):
        cell("c").choice("x", ["a", "b"])


def test_any_text_gives_rows_or_a_table_error():
    chance = random.Random(1)
    pieces = [*',;\t"\n\r\0 #.-e1', "tag", "address", "sep=", "0x", "000", "tag,address\n"]
    outcomes = set()
    for _ in range(2000):
        try:
            outcomes.add(bool(values("".join(chance.choices(pieces, k=12)))))
        except TableError as error:
            outcomes.add(error.line >= 1 and "refused")
    assert outcomes == {True, False, "refused"}
