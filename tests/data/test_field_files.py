"""Files as R, pandas, spreadsheets and field notebooks leave them."""

import bz2
import datetime as dt
import gzip
import io
import lzma
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pytest
from openpyxl.worksheet.formula import ArrayFormula

import alleejax as aj

NAN = np.nan


def rows(data):
    names = [data.names[int(i)] for i in data.series] if data.names else [""] * len(data.time)
    return list(zip(names, data.time.tolist(), data.count.tolist(), strict=True))


def fates(data):
    return [data.n0.tolist(), data.time.tolist(), data.extinct.tolist()]


@pytest.mark.parametrize(
    "text",
    [
        '"","Year","adults"\n"1",2001,40\n"2",2002,35\n"3",2003,38\n',
        ",Year,adults\n0,2001,40\n1,2002,35\n2,2003,38\n",
        '"","Year","adults"\n"a",2001,40\n"b",2002,35\n"c",2003,38\n',
        '"Year" "adults"\n"1" 2001 40\n"2" 2002 35\n"3" 2003 38\n',
        "Year,adults,\n2001,40,7\n2002,35,\n2003,38,\n",
    ],
)
def test_a_data_row_is_never_the_header(read, text):
    want = [("", 2001, 40), ("", 2002, 35), ("", 2003, 38)]
    assert rows(read(aj.Counts, text, count="adults")) == rows(read(aj.Counts, text)) == want


@pytest.mark.parametrize(
    "text",
    [
        "2001,40\n2002,35\n2003,38\n",
        "2001,1950\n2002,1800\n2003,1900\n",
        "0,30\n7,40\n14,45\n",
        "North,2001,40\nNorth,2002,35\n",
        "A,2001,40\nB,2002,35\n",
        "2020-01-01,4\n2020-02-01,5\n",
        '"","Jahr","Tiere"\n"1",2001,2040\n"2",2002,2035\n',
    ],
)
def test_rows_without_known_headings_are_not_taken_for_a_wide_table(read, text):
    with pytest.raises(ValueError, match=r"looks like data|no column for time"):
        read(aj.Counts, text)


@pytest.mark.parametrize(
    "text",
    [
        '"","site","X1990","X1991"\n"1","a",5,6\n"2","b",7,8\n',
        '"","1990","1991"\n"a",5,6\n"b",7,8\n',
        ",spring,autumn\nSite,1990,1991\na,5,6\nb,7,8\n",
        "About,Counts\nsite,1991,1990\na,6,5\nb,8,7\n",
    ],
)
def test_wide_tables_as_r_saves_them(read, text):
    assert rows(read(aj.Counts, text)) == [
        ("a", 1990, 5),
        ("a", 1991, 6),
        ("b", 1990, 7),
        ("b", 1991, 8),
    ]


def test_every_column_that_tells_populations_apart(read):
    text = "Jar,Replicate,Day,Count\n1,1,0,30\n1,1,7,40\n2,1,14,300\n2,1,21,280\n"
    for options in ({}, {"series": ["Jar", "Replicate"]}, {"series": "Jar,Replicate"}):
        assert read(aj.Counts, text, **options).series.tolist() == [0, 0, 1, 1]
    assert read(aj.Counts, text, series="Replicate").series.tolist() == [0] * 4
    assert "'Becher' changes within a series" in str(
        read(aj.Counts, text.replace("Jar", "Becher")).origin
    )
    with pytest.raises(ValueError, match="row 3: 'Jar' may tell populations apart"):
        read(aj.Counts, text.replace("1,1,7", ",1,7"))
    assert read(aj.Counts, text.replace("Jar", "Jar_ID")).series.tolist() == [0, 0, 1, 1]
    tricky = "a,b,t,n\nx / y,z,0,1\nx,y / z,0,2\n"
    assert len(read(aj.Counts, tricky, series=("a", "b")).names) == 2


def test_one_column_a_site_and_a_census_as_the_count(read):
    data = read(aj.Counts, "Year,North,South\n2001,4,5\n2002,3,6\n", count=["North", "South"])
    assert rows(data) == [
        ("North", 2001, 4),
        ("North", 2002, 3),
        ("South", 2001, 5),
        ("South", 2002, 6),
    ]
    assert rows(read(aj.Counts, "Year,Census\n2001,4\n")) == [("", 2001, 4)]
    assert rows(read(aj.Counts, "Population,Year,Census\na,2001,4\n")) == [("a", 2001, 4)]
    numbered = read(aj.Counts, "Census,Year,Birds\n1,2001,40\n2,2002,35\n")
    assert rows(numbered) == [("", 2001, 40), ("", 2002, 35)]
    with pytest.raises(ValueError, match="is not a number"):
        read(aj.Counts, "Year,Count,Total\n2001,<5,40\n")
    assert rows(read(aj.Counts, "Census,Population\n1,4\n")) == [("", 1, 4)]


def test_frequencies_count_only_through_weight(read):
    text = "day,dead,count\n3,1,2\n5,1,0\n9,0,1\n"
    assert fates(read(aj.Extinctions, text, n0=7, weight="count")) == [
        [7] * 3,
        [3, 3, 9],
        [1, 1, 0],
    ]
    data = read(aj.Extinctions, text.replace(",0\n", ",4\n"))
    assert data.n0.tolist() == [2, 4, 1]
    assert "weight='count'" in str(data.origin)
    text = "n0,established,freq\n1,yes,3\n2,no,1\n"
    assert "weight='freq'" in str(read(aj.Establishments, text, goal=9).origin)
    assert read(aj.Establishments, text, goal=9, weight="freq").n0.tolist() == [1, 1, 1, 2]
    assert aj.Establishments([1, 2], [1, 0], 9, weight=[3, 1]).established.tolist() == [1, 1, 1, 0]
    with pytest.raises(ValueError, match=r"row 2: '0\.5' under 'freq' is no frequency"):
        read(aj.Establishments, text.replace("3", "0.5"), goal=9, weight="freq")


def test_survivors_without_a_time(read):
    for time in ("", "inf", "NA"):
        data = read(aj.Extinctions, f"n0,time,extinct,last_seen\n3,{time},0,2\n3,5,1,4\n")
        assert fates(data) == [[3, 3], [2, 5], [0, 1]]
    text = "n0,died_at\n4,12\n4,NA\n"
    for options in ({}, {"drop_missing": True}):
        with pytest.raises(ValueError, match=r"row 3: .* 1 of 2 rows.*study_end"):
            read(aj.Extinctions, text, **options)
    assert fates(read(aj.Extinctions, text, study_end=30)) == [[4, 4], [12, 30], [1, 0]]
    with pytest.raises(ValueError, match="row 2: time is after study_end"):
        read(aj.Extinctions, text, study_end=10)
    dated = "n0,start,died on\n4,2020-01-01,2020-01-13\n4,2020-01-11,\n"
    assert read(aj.Extinctions, dated, study_end="2020-01-31").time.tolist() == [12, 20]


def test_rows_with_missing_values_are_left_out_only_if_asked(read):
    text = "founders,established\n2,1\nNA,0\n4,0\n"
    with pytest.raises(ValueError, match=r"row 3: n0 is missing.* 1 of 3 rows.*drop_missing"):
        read(aj.Establishments, text, goal=9)
    data = read(aj.Establishments, text, goal=9, drop_missing=True)
    assert (data.n0.tolist(), data.established.tolist()) == ([2, 4], [1, 0])
    undated = read(aj.Extinctions, "n0,time,extinct\n3,NA,1\n3,9,0\n", drop_missing=True)
    assert fates(undated) == [[3], [9], [0]]
    assert "left out row 3: n0 is missing, in 1 of 3 rows" in str(data.origin)


def test_logarithms_and_densities(read):
    text = "year,count\n1,6.03\n2,6.78\n3,-Inf\n"
    with pytest.raises(ValueError, match=r"log_base.*scale.*round_counts"):
        read(aj.Counts, text[:-7])
    assert read(aj.Counts, text, log_base="e").count.tolist() == [416, 880, 0]
    assert read(aj.Counts, "year,count\n1,2\n2,0.301\n", log_base=10).count.tolist() == [100, 2]
    assert read(aj.Counts, text[:-7], scale=100).count.tolist() == [603, 678]


@pytest.mark.parametrize(
    "times",
    [
        ("2020-03-28 12:00 UTC+01:00", "2020-03-29 13:00 UTC+02:00"),
        ("2020-03-28 12:00 GMT+1", "2020-03-29 13:00 GMT+2"),
        ("2020-03-28 12:00:00-05", "2020-03-29 13:00:00-04"),
        ("2020-03-28T12:00:00Z", "2020-03-29T17:30:00+05:30"),
        ("2020-03-28 12:00 (UTC+01:00)", "2020-03-29 13:00 (UTC+02:00)"),
        ("2020-03-28 12:00 (CET)", "2020-03-29 13:00 (CEST)"),
        ("2020-03-28 12:00 CET", "2020-03-29 13:00 CEST"),
        ("Mar 7 2020 1:00 PM EST", "Mar 8 2020 2:00 PM EDT"),
        ("Sat Mar 28 2020 12:00:00 GMT+0100 (CET)", "Sun Mar 29 2020 13:00:00 GMT+0200 (CEST)"),
        ("2020-03-28 11:00 am", "2020-03-29 11:00 AM"),
        ("2020-03-28 12:00 IST", "2020-03-29 12:00 IST"),
    ],
)
def test_a_day_across_a_change_of_the_clocks(read, times):
    data = read(aj.Counts, "date,count\n{},5\n{},6\n".format(*times), time_unit="hours")
    np.testing.assert_allclose(data.time, [0, 24])


def test_durations(read):
    days = pd.to_timedelta([0, 36], "h")
    frame = pd.DataFrame({"time": days, "count": [3, 4]})
    for data in (
        aj.Counts.from_frame(frame),
        read(aj.Counts, frame.to_csv()),
        aj.Counts(frame.time, [3, 4]),
        aj.Counts(days.to_pytimedelta(), [3, 4]),
        read(aj.Counts, 'time,count\n0:00:00,3\n"1 day, 12:00:00",4\n'),
        aj.Counts([dt.timedelta(0), dt.timedelta(hours=36)], [3, 4]),
    ):
        assert data.time.tolist() == [0, 1.5]
    data = aj.Extinctions(3, [days[1], pd.NaT], [1, 0], last_seen=[NAN, days[1]])
    assert data.time.tolist() == [1.5, 1.5]
    frame = pd.DataFrame({"n0": 2, "lifetime": [days[1], pd.NaT]})
    data = aj.Extinctions.from_frame(frame, time_unit="hours", study_end=dt.timedelta(2))
    assert data.time.tolist() == [36, 48]


def zipped(parts):
    with zipfile.ZipFile(content := io.BytesIO(), "w") as archive:
        for name, part in parts.items():
            archive.writestr(name, part)
    return content.getvalue()


@pytest.mark.parametrize(
    "compress", [gzip.compress, bz2.compress, lzma.compress, lambda x: zipped({"a.csv": x})]
)
def test_compressed_files(read, compress):
    content = compress(b"year,count\n1990,5\n")
    assert rows(read(aj.Counts, content)) == [("", 1990, 5)]
    with pytest.raises(ValueError, match=r"cannot be unpacked|no readable"):
        read(aj.Counts, content[:-9])


def test_a_compressed_file_has_the_same_limit(read):
    with pytest.raises(ValueError, match="50 MB"):
        read(aj.Counts, gzip.compress(bytes(51 * 10**6), 1))


def workbook(**cells):
    book = openpyxl.Workbook()
    for row in [["year", "count"], [1990, 5], [1991], [1992]]:
        book.active.append(row)
    for place, value in cells.items():
        book.active[place] = value
    book.save(content := io.BytesIO())
    archive = zipfile.ZipFile(content)
    return {name: archive.read(name) for name in archive.namelist()}


def test_formulas_without_a_saved_value(read):
    for formula in (ArrayFormula("B3:B4", "=A3:A4-1980"), '=IF(A3="","",7)'):
        with pytest.raises(ValueError, match=r"row 3: '=.* under 'count'"):
            read(aj.Counts, zipped(workbook(B3=formula)))
    with pytest.raises(ValueError, match=r"row 4: '=.* under 'count'"):
        read(aj.Counts, zipped(workbook(B3=ArrayFormula("B3:B4", "=A3:A4"))), where={"year": 1992})
    parts, sheet = workbook(B3='=IF(A3>0,"",7)'), "xl/worksheets/sheet1.xml"
    parts[sheet] = parts[sheet].replace(b'<c r="B3">', b'<c r="B3" t="str">')  # as Excel saves ""
    np.testing.assert_array_equal(read(aj.Counts, zipped(parts)).count, [5, NAN, NAN])


def test_a_strict_workbook(read):
    def strict(part):
        for name in (b"spreadsheetml/%bmain", b"officeDocument/%brelationships"):
            usual = b"http://schemas.openxmlformats.org/" + name % b"2006/"
            part = part.replace(usual, b"http://purl.oclc.org/ooxml/" + name % b"")
        return part

    parts = {name: strict(part) for name, part in workbook(B3=6, B4=7).items()}
    assert read(aj.Counts, zipped(parts)).count.tolist() == [5, 6, 7]


def test_a_list_of_headings_says_when_it_is_cut_short(read):
    with pytest.raises(ValueError, match="and 6 more"):
        read(
            aj.Counts, "year," + ",".join(f"h{chr(97 + i)}" for i in range(25)) + "\n1" + ",1" * 25
        )


def test_words_among_counts_get_the_option_that_reads_them(tmp_path):
    (path := tmp_path / "a.csv").write_text("year,count\n2000,5\n2001,not surveyed\n2002,4\n")
    with pytest.raises(ValueError, match="give missing='not surveyed'"):
        aj.Counts.read(path)
    np.testing.assert_array_equal(
        aj.Counts.read(path, missing="not surveyed").count, [5, np.nan, 4]
    )
