"""`read_signals`: a file as people save it reads like a clean one, or names the ambiguity."""

import gzip

import numpy as np
import pandas as pd
import pytest

import hji_core as hji

VALUES = np.random.default_rng(0).normal(size=(20, 3)) * [1, 10, 3000]
CLEAN = pd.DataFrame(VALUES.round(2), columns=["Zürich", "café €", "c"])
TEXT = CLEAN.to_csv(index=False)
DATES = pd.date_range("2024-01-01", periods=20, name="when")


def read(tmp_path, content, **options):
    path = tmp_path / "signals.csv"
    path.write_bytes(content.encode() if isinstance(content, str) else content)
    return hji.read_signals(path, **options)


NAMED = {
    **{name: TEXT.encode(name) for name in ["utf-8-sig", "utf-16", "utf-16-le", "cp1252"]},
    "crlf": TEXT.replace("\n", "\r\n"),
    "tabs": CLEAN.to_csv(index=False, sep="\t"),
    "spaces": CLEAN.to_csv(index=False, sep=" "),
    "padded": TEXT.replace(",", ", "),
    "semicolons": CLEAN.to_csv(index=False, sep=";", decimal=","),
    "spaces and decimal commas": CLEAN.to_csv(index=False, sep=" ", decimal=","),
    "quoted decimal commas": CLEAN.to_csv(index=False, decimal=","),
    "thousands": CLEAN.map("{:,.2f}".format).to_csv(index=False),
    "title": "Run 7 of 2024\n\n" + TEXT,
    "padded title": "Run 7,,\n,,\n" + TEXT + ",,\n",
    "empty rows": TEXT.replace("\n", "\n\n"),
    "trailing separator": TEXT.replace("\n", ",\n"),
    "index": CLEAN.to_csv(),
    "index as R writes it": CLEAN.to_csv(index_label=False),
    "seconds": CLEAN.set_axis(pd.Index(np.arange(20) / 10, name="t")).to_csv(),
    "dates": CLEAN.set_axis(DATES).to_csv(sep=";", decimal=",", date_format="%d.%m.%Y"),
    "old line ends": TEXT.replace("\n", "\r"),
    "separator hint": "sep=;\n" + CLEAN.to_csv(index=False, sep=";"),
    "settings above": "Rate,250\nChannels,3\n" + TEXT,
    "comments": "# one, two, three\n" + TEXT + "# end\n",
    "commented header": "#" + TEXT,
    "units": TEXT.replace("\n", "\nV,°C,m/s\n", 1),
    "units in brackets": TEXT.replace("\n", "\n[volts],[-],[cells per well]\n", 1),
    "source at the foot": TEXT + "\nSource: our own measurements\n",
    "minus signs": TEXT.replace("-", "\u2212"),
    "index and dates": CLEAN.set_axis(DATES).reset_index().to_csv(),
}
NUMBERED = {
    "no header": CLEAN.to_csv(index=False, header=False),
    "no header, index": CLEAN.to_csv(header=False),
    "no header, title": "Run 7\n" + CLEAN.to_csv(index=False, header=False, sep="\t"),
    "no header, comment": "# made on a Monday\n" + CLEAN.to_csv(index=False, header=False, sep=" "),
    "aligned": CLEAN.to_string(index=False, header=False),
}


@pytest.mark.parametrize("name", NAMED | NUMBERED)
def test_a_saved_file_reads_like_a_clean_one(tmp_path, name):
    table = read(tmp_path, (NAMED | NUMBERED)[name])
    assert list(table) == (list(CLEAN) if name in NAMED else [0, 1, 2])
    assert np.array_equal(table.to_numpy(), CLEAN.to_numpy())


def test_numpy_files_keep_every_digit(tmp_path):
    np.save(tmp_path / "x.npy", VALUES)
    np.savetxt(tmp_path / "x.txt", VALUES, header="a b c")
    pd.DataFrame(VALUES).to_csv(tmp_path / "x.csv")
    for name in ("x.npy", "x.txt", "x.csv"):
        assert np.array_equal(hji.read_signals(tmp_path / name).to_numpy(), VALUES)
    assert list(hji.read_signals(tmp_path / "x.txt")) == ["a", "b", "c"]


def test_workbooks(tmp_path):
    path = tmp_path / "x.xlsx"
    with pd.ExcelWriter(path) as book:
        pd.DataFrame(["Notes"]).to_excel(book, sheet_name="Read me", index=False)
        CLEAN.set_axis(DATES).to_excel(book, sheet_name="one", startrow=2, startcol=1)
    assert hji.read_signals(path).reset_index(drop=True).equals(CLEAN)
    with pd.ExcelWriter(path, mode="a") as book:
        (2 * CLEAN).to_excel(book, sheet_name="two", index=False)
    with pytest.raises(ValueError, match="'one', 'two'.*sheet="):
        hji.read_signals(path)
    assert hji.read_signals(path, sheet="two").equals(2 * CLEAN)


def test_a_leading_condition_column_is_kept(tmp_path):
    long = pd.concat([pd.Series(["wet", "dry"] * 10, name="weather"), CLEAN], axis=1)
    assert read(tmp_path, long.to_csv(index=False)).to_dict() == long.to_dict()


RISING = CLEAN.set_axis(pd.Index(np.arange(20) ** 2, name="age")).to_csv()


@pytest.mark.parametrize(
    "text, option, value, first",
    [
        ("a;b\n1,234;2,345\n3,456;4,567\n", "decimal", ",", 1.234),
        ("a;b\n1.234;2.345\n3.456;4.567\n", "decimal", ",", 1234),
        ("101,205,317\n" + NUMBERED["no header"], "header", 0, CLEAN.iloc[0, 0]),
        ("101,205,317\n" + NUMBERED["no header"], "header", None, 101),
        ("V,V,mV\n" + TEXT, "header", 1, CLEAN.iloc[0, 0]),
        (TEXT.replace("\n", "\nleft,left,right\n", 1), "header", 0, CLEAN.iloc[0, 0]),
        (RISING, "index", ["age"], CLEAN.iloc[0, 0]),
        (RISING, "index", True, CLEAN.iloc[0, 0]),
        (RISING, "index", False, 0),
    ],
)
def test_an_ambiguity_names_the_argument_that_settles_it(tmp_path, text, option, value, first):
    with pytest.raises(ValueError, match=f"{option}="):
        read(tmp_path, text)
    assert read(tmp_path, text, **{option: value}).iloc[0, 0] == first


@pytest.mark.parametrize(
    "text, message",
    [
        ("", "empty"),
        (TEXT + "1.5,oops,2\n", "'oops' in node 'café €', row 22"),
        (TEXT.replace("Zürich", "c"), r"\['c'\] appear twice"),
        (CLEAN.set_axis(DATES).to_csv() + "Total,1,2,3\n", "'Total', is no sample"),
        (TEXT + TEXT, "header comes twice"),
        (TEXT + "1.5,2,3,4\n" * 600 + "1,2,3,4,5\n", "Row 622 has 5 cells"),
        (TEXT + '1.5,2,"3\n4,5,6\n7,8,9\n', "Row 22 opens a quote"),
        (TEXT + "1.5,(2.5),3\n", r"'\(2.5\)' in node 'café €'"),
        ("a b c\n1.5 2 3\n4.5 6\n2.5 1 9\n3.5 4 1\n", "Row 3 has 2 cells"),
        ("a,b\n1,5,2,25\n3,75,4,5\n8,5,0,25\n", "too few names"),
        ("a,b\n5%,7%\n6%,2%\n", "no units in its cells"),
    ],
)
def test_a_faulty_file_is_refused(tmp_path, text, message):
    with pytest.raises(ValueError, match=message):
        read(tmp_path, text)


@pytest.mark.parametrize(
    "options",
    [{"sep": "ab"}, {"decimal": ";"}, {"encoding": "nosuch"}, {"header": True}, {"header": 99}]
    + [{"index": "nosuch"}],
)
def test_a_faulty_argument_is_named(tmp_path, options):
    with pytest.raises(ValueError, match=f"{next(iter(options))}="):
        read(tmp_path, TEXT, **options)


COUNTS = np.random.default_rng(1).poisson(8, (60, 4))
LEVELS = np.random.default_rng(1).normal(size=(60, 4)).round(4)


@pytest.mark.parametrize("values", [COUNTS, LEVELS], ids=["counts", "levels"])
@pytest.mark.parametrize(
    "header",
    ["7157,672,1956,348", "1.1,1.2,2.1,2.2", "400.5,410.2,420.7,431", "1,2,3,4", "001,007,009,011"],
)
def test_a_header_of_numbers_is_never_a_sample(tmp_path, header, values):
    text = header + "\n" + pd.DataFrame(values).to_csv(index=False, header=False)
    try:
        table = read(tmp_path, text)
    except ValueError as error:
        assert "header=" in str(error)
        table = read(tmp_path, text, header=0)
    assert list(table) == header.split(",")
    assert np.array_equal(table, values)


def test_a_corner_or_quotes_show_that_numbers_are_names(tmp_path):
    table = pd.DataFrame(COUNTS, columns=["7", "9", "8", "12"])
    named = table.set_axis([f"s{i}" for i in range(60)])
    for text in [table.to_csv(), named.to_csv(index_label="well"), table.to_csv(quoting=2)]:
        assert read(tmp_path, text).reset_index(drop=True).equals(table)
    table.to_excel(tmp_path / "x.xlsx", index=False)
    assert hji.read_signals(tmp_path / "x.xlsx").equals(table)


@pytest.mark.parametrize("names", [["#a", "#b", "#c"], ["#a", "b", "#c"], ["# a", "# b", "% c"]])
def test_a_hash_that_several_names_share_stays(tmp_path, names):
    assert list(read(tmp_path, CLEAN.set_axis(names, axis=1).to_csv(index=False))) == names


@pytest.mark.parametrize("header", [True, False])
@pytest.mark.parametrize("spelling", ["NA", "n/a", "NaN", "null", "None", "#N/A", "-", ".", "?"])
def test_missing_values_in_the_first_rows(tmp_path, spelling, header):
    late = CLEAN.shift(2).assign(c=CLEAN["c"].shift(15))
    table = read(tmp_path, late.to_csv(index=False, header=header, na_rep=spelling))
    assert np.array_equal(table, late, equal_nan=True)


def test_what_the_first_rows_do_not_show_is_still_read_rightly(tmp_path):
    counts = np.random.default_rng(0).poisson(8, 40_000)
    rows = [f"{n};{n % 3};0" for n in counts[:600]] + [f"{n};{n % 3};low" for n in counts[600:]]
    text = "\n".join(["a;b;dose", *rows, "1,5;2;café"])
    table = read(tmp_path, text.encode("cp1252"))
    assert table.iloc[-1].tolist() == [1.5, 2, "café"]
    assert table["dose"][0] == "0"
    assert np.array_equal(table["a"][:-1], counts)


def test_labels_that_python_would_take_for_numbers_stay_text(tmp_path):
    long = CLEAN.assign(run=["1_1", "1_2"] * 10, drug=["None", "some"] * 10)
    assert read(tmp_path, long.to_csv(index=False)).to_dict() == long.to_dict()


@pytest.mark.parametrize(
    "encoding, names",
    [
        ("shift_jis", "温度,湿度,気圧"),
        ("shift_jis", "a,b,東"),
        ("gbk", "北京,上海,广州"),
        ("euc_kr", "서울,부산,대구"),
        ("cp1251", "т1,т2,т3"),
        ("cp1250", "Łódź,Kraków,Gdańsk"),
        ("cp1250", "Přerov,Třinec,Měření"),
        ("cp1254", "Bursa,Muğla,Eskişehir"),
        ("mac_roman", "Zürich,café,c"),
    ],
)
def test_names_in_another_code_page_are_never_garbled(tmp_path, encoding, names):
    raw = (names + "\n" + NUMBERED["no header"]).encode(encoding)
    with pytest.raises(ValueError, match="encoding=.* gives "):
        read(tmp_path, raw)
    assert list(read(tmp_path, raw, encoding=encoding)) == names.split(",")


@pytest.mark.parametrize(
    "names", ["T °C,µg/m³,Größe", "Tromsø,Ålesund,Umeå", "Genève,São Paulo,A Coruña"]
)
def test_western_names_need_no_question(tmp_path, names):
    raw = (names + "\n" + NUMBERED["no header"]).encode("cp1252")
    assert list(read(tmp_path, raw)) == names.split(",")


def random_file(rng):
    """Return a table, its bytes in a random layout, and the arguments that state that layout."""

    def one_of(*options):
        return options[rng.integers(len(options))]

    shape = (one_of(15, 40, 700), one_of(2, 3, 8, 70) if rng.random() < 0.3 else 4)
    values = one_of(
        rng.poisson(one_of(3, 500), shape),
        rng.normal(size=shape).round(one_of(1, 2, 5)),
        rng.normal(size=shape).cumsum(axis=0).round(4),
        rng.lognormal(0, 4, shape),
    ).astype(float)
    gap = one_of("NA", "nan", "n/a", "?")
    values[rng.random(shape) < one_of(0, 0, 0.05)] = np.nan
    stem = one_of("n", "Zürich ", "ch#", "x;y ", "T (°C) ")
    header = rng.random() < 0.75
    table = pd.DataFrame(values)
    if header:
        table = table.add_prefix(stem)
    sep = one_of(",", ";", "\t", "|", " ")
    decimal = one_of(".", ",") if sep != "," else "."
    saved = table.map(lambda value: gap if np.isnan(value) else f"{value:.17g}")
    saved = saved.map(lambda cell: cell if cell == gap else repr(float(cell)).removesuffix(".0"))
    saved = saved.map(lambda cell: cell.replace(".", decimal))
    ticks = np.arange(len(table))
    dates = pd.date_range("2024-01-01", periods=len(table)).strftime(one_of("%F", "%d.%m.%Y"))
    clock = one_of(None, ticks + 1, 1_700_000_000 + 60 * ticks, dates)
    if clock is not None:
        saved.insert(rng.integers(shape[1] + 1), "when", clock)
    ending = one_of("\n", "\r\n")
    title = one_of("", "", "Results" + 2 * ending, "# exported" + ending)
    text = title + saved.to_csv(sep=sep, index=False, header=header, lineterminator=ending)
    raw = text.encode(one_of("utf-8", "utf-8-sig", "utf-16", "cp1252"))
    stated = {"decimal": decimal, "header": title.count(ending) if header else None}
    return table, one_of(raw, raw, gzip.compress(raw)), stated


def test_random_layouts_come_back_exactly(tmp_path):
    questions = 0
    for seed in range(150):
        table, raw, stated = random_file(np.random.default_rng(seed))
        try:
            found = read(tmp_path, raw)
        except ValueError as error:
            assert any(f"{option}=" in str(error) for option in stated), seed
            questions += 1
            found = read(tmp_path, raw, **stated)
        assert list(found) == list(table), seed
        assert np.array_equal(found, table, equal_nan=True), seed
    assert questions <= 3


@pytest.mark.parametrize(
    ("name", "is_clock"),
    [
        *((name, False) for name in "sentiment Candidates centimetres SEDATED stampede".split()),
        *(
            (name, True)
            for name in "Time timestamp ENDTIME myTime unixtime Uhrzeit time_s DATE2".split()
        ),
    ],
)
def test_only_a_whole_word_names_a_clock(tmp_path, name, is_clock):
    table = CLEAN.assign(
        **{name: [0, 0, 0, 1, 2, 2, 3, 5, 5, 5, 5, 6, 7, 9, 9, 12, 13, 13, 13, 20]}
    )
    assert (name not in read(tmp_path, table.to_csv(index=False)).columns) == is_clock


@pytest.mark.parametrize("first", [2**53 - 1, 10**17, -(10**18), 2**63, 10**24])
@pytest.mark.parametrize("gap", [None, 0, 7])
@pytest.mark.parametrize("layout", [{}, {"sep": ";", "decimal": ","}])
def test_long_whole_numbers_keep_every_digit(tmp_path, first, gap, layout):
    subjects = [None if row == gap else first + row * row % 5 // 2 for row in range(20)]
    table = CLEAN.assign(subject=pd.Series(subjects, dtype=object))
    found = read(tmp_path, table.to_csv(index=False, na_rep="-", **layout), index=False)
    assert [None if pd.isna(cell) else int(cell) for cell in found.subject] == subjects
    pd.testing.assert_frame_equal(found[list(CLEAN)], CLEAN)


def test_long_whole_numbers_may_end_in_a_point_and_zeros(tmp_path):
    subjects = [10**17 + row % 3 for row in range(20)]
    table = CLEAN.assign(subject=[f"{subject}.00" for subject in subjects])
    assert read(tmp_path, table.to_csv(index=False)).subject.tolist() == subjects


def test_large_measurements_stay_floats(tmp_path):
    table = read(
        tmp_path, "a,b\n3,20000000000000000000\n1.5e20,10000000000000000\n0.5,4\n", index=False
    )
    assert table.a.tolist() == [3, 1.5e20, 0.5] and table.a.dtype == float
    assert table.b.tolist() == [2 * 10**19, 10**16, 4]


def test_a_clock_in_nanoseconds_is_a_clock(tmp_path):
    ticks = 1_700_000_000_000_000_001 + 10**6 * np.arange(20)
    assert read(tmp_path, CLEAN.assign(ns=ticks).to_csv(index=False)).index.tolist() == list(ticks)


def test_a_fault_below_a_stated_header_is_reported_in_its_own_row(tmp_path):
    with pytest.raises(ValueError, match="Row 24 opens a quote"):
        read(tmp_path, "Run 7\nMonday\n" + TEXT + '1.5,2,"3\n4,5,6\n7,8,9\n', header=2)


def test_a_number_as_index_is_not_taken_for_true(tmp_path):
    with pytest.raises(ValueError, match="index= names 2"):
        read(tmp_path, TEXT, index=2)
    table = read(tmp_path, NUMBERED["no header"], index=2)
    assert np.array_equal(table.index, CLEAN.c) and np.array_equal(table, CLEAN.iloc[:, :2])


@pytest.mark.parametrize("mark", ["", "\ufeff"])
@pytest.mark.parametrize("encoding", ["utf-16-le", "utf-16-be", "utf-32-le", "utf-32-be"])
def test_wide_unicode_is_read_in_either_byte_order(tmp_path, encoding, mark):
    assert read(tmp_path, (mark + TEXT).encode(encoding)).equals(CLEAN)
