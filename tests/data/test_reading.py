import datetime as dt

import numpy as np
import openpyxl
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import alleejax as aj
from tests.support import public_data

CLEAN = "n0,time,extinct,last_seen\n10,3.5,1,\n12,14,1,7.25\n1500,60,0,\n"
WANT = [[10, 12, 1500], [3.5, 14, 60], [1, 1, 0], [np.nan, 7.25, np.nan]]


def columns(data):
    return [data.n0, data.time, data.extinct, data.last_seen]


@pytest.mark.parametrize(
    "content",
    [
        CLEAN,
        *(CLEAN.encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be")),
        *(CLEAN.replace("\n", end) for end in ("\r", "\r\n", "\n\n,,,\n")),
        ("Größe der Küken\n\n" + CLEAN).encode("cp1252"),
        "Time to extinction, 2020\n" + CLEAN,
        CLEAN.replace(",", "\t"),
        CLEAN.replace(",", " , ").upper(),
        "sep=;\n" + CLEAN.replace(",", ";").replace(".", ",").replace("1500", "1.500"),
        CLEAN.replace("1500", '"1,500"').replace(",\n", ",NA\n"),
        "Founders,Time (days),Censored,Last seen\n10,3.5,no,NULL\n12,14,FALSE,7.25\n1500,60,Yes,\n",
        "N,day,status,last alive\n10,3.5,dead,\n12,14,Extinct,7.25\n1500,60,alive,\n",
    ],
)
def test_text_as_people_save_it(read, content):
    np.testing.assert_array_equal(columns(read(aj.Extinctions, content)), WANT)


@pytest.mark.parametrize("delimiter", ",;\t|")
@pytest.mark.parametrize("remark", ["Full population count in May", '"by year, count, site"'])
@pytest.mark.parametrize("rows", [1, 3])
def test_words_in_the_data_do_not_choose_the_delimiter(read, delimiter, remark, rows):
    lines = [["ID", "kind", "1990", "1991"], *([f"p{i}", remark, "7", "5"] for i in range(rows))]
    data = read(aj.Counts, "\n".join(map(delimiter.join, lines)))
    np.testing.assert_array_equal([data.time, data.count], [[1990, 1991] * rows, [7, 5] * rows])


@pytest.mark.parametrize(
    "content",
    [
        "Owls, count\nyear;count;notes, if any\n1990;7;\n1991;5;\n",
        "Counts, 1990, 1991\nyear count\n1990 7\n1991 5\n",
        "Year count\nyear, count\n1990, 7\n1991, 5\n",
        "year count mass area\n1990 7 1,5 2,5\n1991 5 1,5 2,5\n",
    ],
)
def test_nor_do_titles_and_decimal_commas(read, content):
    data = read(aj.Counts, content)
    np.testing.assert_array_equal([data.time, data.count], [[1990, 1991], [7, 5]])


def test_the_published_table_of_wild_populations():
    data = aj.Counts.read(public_data("wild_populations.csv"), where={"ID": 14})
    counts = dict(zip(data.time.tolist(), data.count.tolist(), strict=True))
    assert [counts[year] for year in (1970, 1991, 1992)] == [77, 26, 0]


def test_workbooks_and_frames(tmp_path):
    book, path = openpyxl.Workbook(), tmp_path / "field.xlsx"
    book.active.append(["About these data"])
    sheet = book.create_sheet("Jars")
    for row in [
        ["Jars"],
        [],
        ["N0", "Day", "Event", "last_seen"],
        [10, 3.5, True],
        [12, 14, "yes", 7.25],
        [1500, 60, 0],
    ]:
        sheet.append(row)
    book.save(path)
    data = aj.Extinctions.read(path)
    np.testing.assert_array_equal(columns(data), WANT)
    assert data.origin.columns["time"] == "Day"
    sheet["D4"] = "=B4/2"
    book.save(path)
    with pytest.raises(ValueError, match=r"row 4: '=B4/2'"):
        aj.Extinctions.read(path)
    frame = pd.DataFrame(dict(zip(["n0", "end of it", "extinct", "last_seen"], WANT, strict=True)))
    np.testing.assert_array_equal(columns(aj.Extinctions.from_frame(frame, time="end of it")), WANT)


@pytest.mark.parametrize(
    ("dates", "options"),
    [
        (["2020-01-02", "2020-02-01", "2020-03-02"], {}),
        (["02/01/2020", "01/02/2020", "02/03/2020"], {"day_first": True}),
        (["1/2/20", "2/1/20", "3/2/20"], {"day_first": False}),
        (["1/20/2020", "2/19/2020", "3/20/2020"], {}),
        (["2 Jan 2020", "1-Feb-20", "March 2 2020"], {}),
        (["20200102", "20200201", "20200302"], {}),
    ],
)
def test_dates_are_times(read, dates, options):
    data = read(aj.Counts, "Date,N\n" + "".join(f"{x},5\n" for x in dates), **options)
    assert data.time.tolist() == [0, 30, 60]
    assert "days" in str(data.origin)


def test_dates_in_a_frame_and_a_start_date(read):
    frame = pd.DataFrame({"date": [dt.date(2020, 1, 1), dt.date(2020, 1, 15)], "count": [3, 4]})
    assert aj.Counts.from_frame(frame, time_unit="weeks").time.tolist() == [0, 2]
    data = read(aj.Extinctions, "date,extinct\n2020-03-01,1\n", n0=4, start="2020-02-01")
    assert (data.n0.tolist(), data.time.tolist()) == ([4], [29])


@pytest.mark.parametrize(
    "text",
    [
        "n0,start,duration,extinct\n5,2,9,1\n",
        "n0,start date,lifetime,extinct\n5,2020-01-01,9,1\n",
        "n0,start date,end date,extinct\n5,20200125,20200203,1\n",
        "N,Start,End,Extinct\n5,1990,1999,1\n",
    ],
)
def test_a_start_is_subtracted_from_moments_and_not_from_durations(read, text):
    data = read(aj.Extinctions, text)
    assert (data.n0.tolist(), data.time.tolist()) == ([5], [9])


def test_times_whose_start_is_open_are_refused(read):
    for text in ("n0,year,extinct\n5,1995,1\n", "n0,start,time,extinct\n5,2,9,1\n"):
        with pytest.raises(ValueError, match="start"):
            read(aj.Extinctions, text)


def test_counts_that_look_like_years_are_no_header(read):
    data = read(aj.Counts, "Jar,0,7*,14 (est.)\nA,10,40,90\nB,1500,1600,1700\n")
    assert (data.names, data.time.tolist()) == (("A", "B"), [0, 7, 14] * 2)
    data = read(aj.Counts, 'time,count,nests\n1.125,5,"1,2"\n3,6,4\n')
    assert data.time.tolist() == [1.125, 3]


def test_one_column_a_year_and_chosen_rows(read):
    text = (
        "site,kind,1990,1991,1993\nNorth,count,5,NULL,7\nEast,index,0.5,0.2,1\n=South,Count ,,2,0\n"
    )
    data = read(aj.Counts, text, where={"Kind": "count"})
    assert data.names == ("North", "=South")
    assert np.transpose([data.series, data.time, data.count]).tolist() == [
        [0, 1990, 5],
        [0, 1993, 7],
        [1, 1991, 2],
        [1, 1993, 0],
    ]
    with pytest.raises(ValueError, match=r"row 3, under 1990: count = 0\.5 is not a whole"):
        read(aj.Counts, text)
    assert read(aj.Counts, text, round_counts=True).count.tolist() == [5, 7, 1, 0, 1, 2, 0]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("date,count\n01/02/2020,5\n03/04/2020,6\n", "row 2: .* day or its month first"),
        ("year,count\n1990,5\n1991,-6\n", "row 3: count = -6 is negative"),
        ("year,count\n1990,5\n1991,6.5\n", "row 3: .* round_counts"),
        ("year,count\n1990,5\n\n1990,6\n", "row 4: a second count at the time of row 2"),
        ("year,count\n1990,5\n,6\n", "row 3: time is missing"),
        ("year,count\n1990,5\nTotal,5\n", "row 3: 'Total' under 'year' is not a number"),
        ("year,count\n1990,1,200\n", "row 2: there are more cells"),
        ("year;count\n1990;1.200\n", "row 2: .* could be 1.2 or 1200"),
        ('year,count,note\n1990,5,"a\n1991,6,b\n', "row 2: a quotation mark"),
        ("year,day,count\n1990,1,5\n", "'year' and 'day' could each be"),
        ("year,birds,rain\n1990,5,7\n", "no column for count"),
        ("year,count\n1990,\x1b[2J5\n", r"\\x1b"),
        ("year,count\n2001-02,5\n2002-03,6\n2003-03,6\n", "seasons"),
        ("date,count\nDec 30 10:00,5\nJan 2 10:00,6\n", "row 2: .* not a number"),
        ("time;count\n1.125;5\n3;6\n", "row 2: .* could be 1.125 or 1125"),
        ("date,time,count\n2020-01-02,0930,5\n", "'time' and 'date' could each be"),
        ("species,site,year,count\na,x,1,5\nb,y,2,5\n", "'species' and 'site' could each be"),
        ("name,1990,1991\na,5,6\nTotal,1600,1700\n", "row 3: 'Total' is no population"),
        ("year,birds,eggs\n1990,1995,2000\n1991,1,2\n", "no column for count"),
        ("year,count\n", "no rows"),
        ("", "nothing in it"),
    ],
)
def test_what_is_ambiguous_or_impossible_is_named(read, content, message):
    with pytest.raises(ValueError, match=rf"field\.csv.*{message}"):
        read(aj.Counts, content)


def test_a_misspelt_option_and_a_huge_file(read, tmp_path):
    with pytest.raises(TypeError, match="Did you mean 'series'"):
        read(aj.Counts, "year,count\n1,2\n", serie="x")
    with open(tmp_path / "huge.csv", "wb") as file:
        file.truncate(10**9)
    with pytest.raises(ValueError, match="50 MB"):
        aj.Counts.read(tmp_path / "huge.csv")


PIECES = [
    *',;\t\n\r"# .-/:e0159',
    "year",
    "count",
    "n0",
    "date",
    "1990",
    "2020-01-02",
    "NA",
    "jan",
    "²",
    "٣",
    "\0",
    "1e999",
]


@settings(max_examples=300)
@given(
    st.sampled_from(["", "year,count\n", "n0;date;event\n", "id,1990,1991,1992\n"]),
    st.lists(st.sampled_from(PIECES)).map("".join).map(str.encode) | st.binary(),
)
def test_any_table_gives_data_or_a_message_that_names_it(tmp_path_factory, header, body):
    path = tmp_path_factory.getbasetemp() / "any.csv"
    path.write_bytes(header.encode() + body)
    for kind in (aj.Counts, aj.Extinctions):
        try:
            assert kind.read(path).shape[0] > 0
        except ValueError as error:
            assert "any.csv" in str(error)


def test_estimates_and_repeat_visits_are_read_only_when_asked_for(read):
    text = "year;count\n1990;12,5\n1990;14\n1991;0,5\n"
    with pytest.raises(ValueError, match=r"row 2: count = 12\.5 .* whole=False"):
        read(aj.Counts, text)
    with pytest.raises(ValueError, match=r"row 3: a second count .* repeat_visits=True"):
        read(aj.Counts, text, whole=False)
    data = read(aj.Counts, text, whole=False, repeat_visits=True)
    assert (data.time.tolist(), data.count.tolist()) == ([1990, 1990, 1991], [12.5, 14, 0.5])
    assert read(aj.Counts, "t,n\n0,0.25\n1,1\n", scale=10, whole=False).count.tolist() == [2.5, 10]
    with pytest.raises(TypeError, match="for counts only"):
        read(aj.Extinctions, "n0,time,extinct\n1,2,1\n", whole=False)
