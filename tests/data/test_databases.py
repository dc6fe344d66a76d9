"""Files as databases and reports publish them: notations of time, rival columns and layouts."""

import datetime as dt
import threading
import warnings

import numpy as np
import openpyxl
import pandas as pd
import pytest
from openpyxl.cell.rich_text import CellRichText, InlineFont, TextBlock

import alleejax as aj
from tests.data.test_field_files import rows
from tests.support import public_data

NAN = np.nan


def column(heading, times):
    return f"{heading};Count\n" + "".join(f"{x};{50 - i}\n" for i, x in enumerate(times))


def header(times, corner="Site", label="North"):
    counts = [str(50 - i) for i in range(len(times))]
    return ";".join([corner, *times]) + "\n" + ";".join([label, *counts]) + "\n"


def table(**columns):
    return pd.DataFrame(columns).to_csv(index=False)


def with_headings(headings, *columns):
    return pd.DataFrame(zip(*columns, strict=True), columns=headings.split(",")).to_csv(index=False)


def days_from_the_first(*dates):
    return [(dt.date(*x) - dt.date(*dates[0])).days for x in dates]


@pytest.mark.parametrize("mark", ["¹", "²³", "¹,²", " ¹", "*", "†", "ᵃ", "[1]", "⁽¹⁾"])
def test_footnotes_are_no_digits(read, mark):
    for text in (
        f"Year;Count{mark.strip()}\n1990;120{mark}\n1991{mark};90\n{mark} An estimate.\n",
        f"Site;1990;1991{mark}\na;120{mark};90\n",
    ):
        data = read(aj.Counts, text)
        assert (data.time.tolist(), data.count.tolist()) == ([1990, 1991], [120, 90])
        assert "footnote" in str(data.origin)
    data = read(aj.Extinctions, f"N₀;time;extinct\n12{mark};7{mark};1\n")
    assert (data.n0.tolist(), data.time.tolist()) == ([12], [7])
    assert read(aj.Counts, column("Date", [f"2001-05-01{mark}", "2001-05-03"])).time[1] == 2


@pytest.mark.parametrize("cell", ["10³", "¹120", "²", "12₁", "12①", "12½"])
def test_other_odd_digits_are_refused(read, cell):
    with pytest.raises(ValueError, match=r"row 2: .* Write the number plainly"):
        read(aj.Counts, f"Year,Count\n1990,{cell}\n")


def test_a_footnote_that_a_workbook_raises_by_its_format(tmp_path):
    book, raised = openpyxl.Workbook(), TextBlock(InlineFont(vertAlign="superscript", sz=9), "1")
    for row in [["Year", "Count"], [1990, CellRichText("120", raised)]]:
        book.active.append(row)
    book.save(tmp_path / "a.xlsx")
    assert rows(aj.Counts.read(tmp_path / "a.xlsx")) == [("", 1990, 120)]


@pytest.mark.parametrize(
    ("cell", "middle"),
    [
        *((f"12{x}14 May 2002", 12) for x in ("-", "–", " - ", "/", " to ", " & ")),
        ("12/13 May 2002", 11.5),
        ("12th-14th May 2002", 12),
        ("12-14-May-02", 12),
        ("May 12-14, 2002", 12),
        ("30 May - 3 June 2002", 31),
        ("May 30-June 3, 2002", 31),
        ("12 May 2002 - 14 May 2002", 12),
        ("May-June 2002", 15.5),
        ("30 Dec-3 Jan 2003", 245),
        ("2002-05-12/2002-05-14", 12),
        ("2002-05-12/14", 12),
        ("2002-05-30/06-03", 31),
        ("2002-05/06", 15.5),
        ("2002-05-12T06:00Z/2002-05-13T18:00Z", 12),
        ("12.-14.05.2002", 12),
        ("12-14/05/2002", 12),
        ("13/05/2002 - 15/05/2002", 13),
    ],
)
def test_a_range_of_dates_is_its_middle(read, cell, middle):
    data = read(aj.Counts, column("Date", ["1 May 2002", cell]))
    assert data.time.tolist() == [0, middle]
    assert "its middle" in str(data.origin)


@pytest.mark.parametrize(
    "cell",
    ["12-14 May", "May 12-14", "14-12 May 2002", "Dec 2001/02", "12, 14 May 2002", "05-06/2002"],
)
def test_what_is_neither_a_date_nor_a_range_is_refused(read, cell):
    with pytest.raises(ValueError, match=r"row 3: .* under 'Date'"):
        read(aj.Counts, column("Date", ["1 May 2001", cell]))


@pytest.mark.parametrize(
    ("times", "years"),
    [
        ("94 96 99 00 05", [1994, 1996, 1999, 2000, 2005]),
        ("05 00 99 94", [2005, 2000, 1999, 1994]),
        ("98.99 99.00 00.01", [1998, 1999, 2000]),
        ("'98 '99 '00", [1998, 1999, 2000]),
        ("98/99 99/00 00/01", [1998, 1999, 2000]),
        ("2001-02 2002-03 2003-05", [2001, 2002, 2003]),
        ("2001-02 2002-03", [2001, 2002]),
        *(
            (f"1998{x}99 1999{x}00 2001{x}02", [1998, 1999, 2001])
            for x in ("/", "–", "-", "_", ".", "")
        ),
        ("1998-1999 1999-2000", [1998, 1999]),
        ("1998/1999 2000", [1998, 2000]),
        ("1998/9 1999/00", [1998, 1999]),
        ("2008.09 2009.1 2010.11", [2008, 2009, 2010]),
        ("2001.25 2001.75 2002.25", [2001.25, 2001.75, 2002.25]),
    ],
)
def test_years_and_seasons(read, times, years):
    times = times.split()
    for heading in ("Year", "Season", "Time"):
        text = column(heading, times)
        assert read(aj.Counts, text, decimal=".").time.tolist() == years
    if "'" not in times[0] and times[0] != "98/99":
        for form in ("{}", "X{}"):
            data = read(aj.Counts, header([form.format(x) for x in times]), decimal=".")
            assert sorted(rows(data)) == sorted(("North", x, 50 - i) for i, x in enumerate(years))


def test_two_digit_years_that_a_spreadsheet_made_numbers(read):
    frame = pd.DataFrame({"Site": [*"aaabb"], "Year": [98, 99, 0, 99, 1], "Count": 5})
    assert aj.Counts.from_frame(frame).time.tolist() == [1998, 1999, 2000, 1999, 2001]
    padded = ["00", "01", "98", "99"]
    assert read(aj.Counts, column("Year", padded)).time.tolist() == [2000, 2001, 1998, 1999]
    assert read(aj.Counts, column("Time", padded)).time.tolist() == [0, 1, 98, 99]
    with pytest.raises(ValueError, match="two digits, and others four"):
        read(aj.Counts, column("Year", [98, 99, 2000, 2001]))
    with pytest.raises(ValueError, match="four digits"):
        read(aj.Counts, column("Year", [0, 1, 2, 97, 98, 99]))
    for elapsed in ([0, 1, 2, 80], [0, 10, 20, 50, 90], [90, 50, 0]):
        assert read(aj.Counts, column("Year", elapsed)).time.tolist() == elapsed


@pytest.mark.parametrize(
    ("heading", "times"),
    [("Month", [11, 12, 1, 2]), ("Week", [51, 52, 1, 2]), ("Day", [350, 360, 5, 15])],
)
def test_a_calendar_that_begins_again_is_refused(read, heading, times):
    with pytest.raises(ValueError, match="begin again"):
        read(aj.Counts, column(heading, times))


@pytest.mark.parametrize(
    "times",
    [
        "199811 199812 199901 199902",
        "1998-11 1998-12 1999-01 1999-02",
        "1998/11 1998/12 1999/01 1999/02",
        "11/1998 12/1998 1/1999 2/1999",
        "1998.11 1998.12 1999.01 1999.02",
        "1998305 1998335 1999001 1999032",
    ],
)
def test_months_are_a_month_apart(read, times):
    assert read(aj.Counts, column("Date", times.split())).time.tolist() == [0, 30, 61, 92]


def test_months_that_resemble_seasons_and_dates_that_are_run_together(read):
    data = read(aj.Counts, column("Date", ["2003-05", "2004-05", "2005-05", "2006-05"]))
    assert data.time.tolist() == [0, 366, 731, 1096]
    data = read(aj.Counts, column("Date", ["2004-05", "2005-06", "2006-05"]))
    assert data.time.tolist() == [0, 396, 730]
    assert read(aj.Counts, column("Time (s)", [180000, 183600])).time.tolist() == [180000, 183600]
    assert read(aj.Counts, header(["X2001.05.01", "X2001.05.08"])).time.tolist() == [0, 7]
    for heading, times in [("Week", [199852, 199901]), ("Date", [981231, 990101])]:
        with pytest.raises(ValueError, match="run together"):
            read(aj.Counts, column(heading, times))
    with pytest.raises(ValueError, match="give start"):
        read(aj.Extinctions, "n0,time,extinct\n5,1998/99,1\n5,2003/04,0\n")


def test_a_date_in_several_columns(read):
    years, counts = [1998, 1998, 1999], [40, 35, 30]
    months = days_from_the_first((1998, 6, 1), (1998, 12, 1), (1999, 1, 1))
    for headings in ("Year,Month,Count", "Survey year,Month,Count", "Year,Survey month,Count"):
        for month in ([6, 12, 1], ["Jun", "December", "jan."]):
            text = with_headings(headings, years, month, counts)
            assert read(aj.Counts, text).time.tolist() == months
    text = table(Day=[3, 31, 2], Month=[6, 12, 1], Year=years, Count=counts)
    days = days_from_the_first((1998, 6, 3), (1998, 12, 31), (1999, 1, 2))
    assert read(aj.Counts, text).time.tolist() == days
    text = table(Year=years, Day=[154, 365, 2], Count=counts)
    with pytest.raises(ValueError, match=r"could each be .* named together"):
        read(aj.Counts, text)
    assert read(aj.Counts, text, time=["Year", "Day"]).time.tolist() == days
    with pytest.raises(ValueError, match=r"row 3: '1998-02-31' under .* not a valid date"):
        read(aj.Counts, table(Day=[3, 31, 2], Month=[6, 2, 1], Year=years, Count=counts))


YEARS, COUNTS = [2001, 2002, 2003, 2005], [40, 35, 30, 22]


@pytest.mark.parametrize("others", [[30, 45, 20, 60], [30, 45, 60, 90], [120, 120, 120, 120]])
@pytest.mark.parametrize(
    "headings",
    [
        "Year,Count,Time (min)",
        "Year,Count,Time (h)",
        "Year,Count,Time",
        "Survey year,Count,Day",
        "Season,Count,Hours",
        "SampleYear,Count,Days",
        "Year,Count,Day",
        "Breeding season,Count,Week",
    ],
)
def test_the_effort_or_the_day_is_not_the_time(read, headings, others):
    data = read(aj.Counts, with_headings(headings, YEARS, COUNTS, others))
    assert (data.time.tolist(), data.count.tolist()) == (YEARS, COUNTS)
    assert (repr(headings.split(",")[2]) in str(data.origin)) == (len(set(others)) > 1)


@pytest.mark.parametrize(
    "text",
    [
        table(Season=[1, 2, 3, 4], Count=COUNTS, Hours=[12, 30, 8, 20]),
        table(Season=[1, 2, 3, 4], Count=COUNTS, Hours=[10, 20, 30, 40]),
        with_headings("Day,Count,Time (min)", [0, 7, 14, 21], COUNTS, [30, 45, 50, 60]),
        with_headings("Jahr,Count,Time (min)", YEARS, COUNTS, [30, 45, 20, 60]),
        with_headings("Year,Count,Time (min)", [2001, 2001, 2002, 2002], COUNTS, [30, 45, 20, 60]),
        table(Day=[0, 7, 14, 21], Count=COUNTS, Time=[930, 945, 1010, 1100]),
        table(Period=YEARS, Count=COUNTS, Days=[3, 4, 6, 9]),
        table(Month=[5, 5, 6, 6], Day=[1, 10, 20, 30], Count=COUNTS),
    ],
)
def test_a_time_that_the_values_leave_open_is_asked_for(read, text):
    with pytest.raises(ValueError, match="could each be the column for time"):
        read(aj.Counts, text)


@pytest.mark.parametrize(
    ("heading", "times", "other"),
    [
        ("Time", [0, 1, 2, 4], {"Year": YEARS}),
        ("Time (days)", [0, 360, 740, 1450], {"Year": YEARS}),
        ("Time", [0, 6, 12, 18], {"Year": [2001, 2001, 2002, 2002], "Month": [1, 7, 1, 7]}),
        ("Time (h)", [0, 12, 24, 48], {"Day": [0, 0, 1, 2]}),
        ("Day", [0, 7, 14, 21], {"Year": [2001] * 4}),
        ("Day", [0, 7, 14, 21], {"Hours": [3, 1, 4, 1]}),
        ("Week", [1, 2, 3, 4], {"Eggs per year": [1600, 1900, 1700, 2100]}),
        ("Week", [1, 2, 3, 4], {"Date entered": [f"2020-0{x}-05" for x in (1, 3, 4, 9)]}),
        ("Day", [0, 7, 14, 21], {"Date counted": [f"2020-03-0{x}" for x in (5, 2, 9, 1)]}),
        ("Day", [0, 7, 14, 21], {"Young of year": [3, 5, 9, 11]}),
        ("Year", YEARS, {"Visit date": [f"{x}-05-01" for x in YEARS]}),
    ],
)
def test_a_time_that_the_other_columns_bear_out_is_kept(read, heading, times, other):
    text = table(**other, **{heading: times}, Count=COUNTS)
    assert read(aj.Counts, text).time.tolist() == times


SMALL, SAMPLES = [4, 3, 3, 2], [12, 9, 14, 11]


@pytest.mark.parametrize(
    ("headings", "columns", "noted"),
    [
        ("Estimate,SE,n", [COUNTS, SMALL, SAMPLES], ["'SE'", "'n'"]),
        ("N,Estimate,S.E.", [SAMPLES, COUNTS, SMALL], ["'S.E.'", "'N'"]),
        ("Mean,SD,n", [COUNTS, SMALL, SAMPLES], ["'SD'"]),
        ("Total,N (sites)", [COUNTS, SAMPLES], ["'N (sites)'"]),
        ("N-hat,N (SE)", [COUNTS, SMALL], ["'N (SE)'"]),
        ("N,N (lower 95%)", [COUNTS, SMALL], ["errors"]),
        *((f"{x},Rain", [COUNTS, SMALL], []) for x in ("Count (traps)", "N (after harvest)")),
        ("Count (upper lake)", [COUNTS], []),
        ("Count (aerial surveys),Total", [COUNTS, SAMPLES], ["'Total'"]),
        ("N,Density,SE", [COUNTS, SAMPLES, SMALL], ["'Density'"]),
        ("N,Total rainfall", [COUNTS, SAMPLES], []),
        ("Count,95% CI,Shot", [COUNTS, ["2-6"] * 4, SMALL], ["'95% CI'", "'Shot'"]),
        ("Total,n", [COUNTS, [5] * 4], []),
        ("Abundance,SE,n", [COUNTS, SMALL, SAMPLES], []),
        ("N,SE,Total", [COUNTS, SMALL, SAMPLES], ["'Total'"]),
        ("Count (all sites),Rain", [COUNTS, SMALL], []),
        ("N,Mean mass", [COUNTS, SMALL], []),
        ("N (sites)", [COUNTS], []),
        ("pop,Released,Removals", [COUNTS, SMALL, SMALL], ["'Released', 'Removals'"]),
        ("redstart", [COUNTS], ["only column"]),
        ("redstart,Observer,Hours", [COUNTS, [*"abab"], SMALL], ["effort"]),
        ("ID,Count", [[1, 2, 3, 4], COUNTS], []),
        ("Count,Population", [COUNTS, [900, 950, 970, 990]], ["'Population'"]),
    ],
)
def test_the_sample_size_or_the_error_is_not_the_count(read, headings, columns, noted):
    data = read(aj.Counts, with_headings("Year," + headings, YEARS, *columns))
    assert rows(data) == [("", *x) for x in zip(YEARS, COUNTS, strict=True)]
    assert all(x in "; ".join(data.origin.notes) for x in noted)


@pytest.mark.parametrize(
    "headings",
    [
        "Total,n",
        "n,SE,Estimate",
        "Estimate,n,SE",
        "Mean,n,SE",
        "Pairs,n",
        "Wolves,N (packs)",
        "Birds,Count (SD)",
        "Birds,SE,n",
        "Density,N",
        "SE",
    ],
)
def test_a_count_that_the_values_leave_open_is_asked_for(read, headings):
    columns = [COUNTS, SMALL, SAMPLES][: headings.count(",") + 1]
    with pytest.raises(ValueError, match=r"Name (one|it) as count"):
        read(aj.Counts, with_headings("Year," + headings, YEARS, *columns))


@pytest.mark.parametrize("delimiter", ",;\t")
@pytest.mark.parametrize("title", ["", "Living Planet Database\n"])
@pytest.mark.parametrize("prefix", ["", "X"])
def test_the_living_planet_layout(read, delimiter, title, prefix):
    text = (
        "ID,Binomial,Units,Method,Season,{0}1990,{0}1991,{0}1992\n"
        "11,Aus_bus,Individuals,Census,Winter,40,35,30\n"
        "a12,Aus_cus,Population,Count,Year,NULL,NULL,NULL\n"
        "13,Aus_dus,Total,Census,Winter,NULL,7,5\n"
    )
    data = read(aj.Counts, title + text.format(prefix).replace(",", delimiter))
    first = [("11", 1990, 40), ("11", 1991, 35), ("11", 1992, 30)]
    assert rows(data) == [*first, ("13", 1991, 7), ("13", 1992, 5)]


def test_darwin_core(read):
    text = table(
        id=range(6),
        scientificName=["Aus bus"] * 3 + ["Aus cus"] * 3,
        eventDate=["2001-05-01", "2001-05-10/12", "2002-05-01"] * 2,
        year=[2001, 2001, 2002] * 2,
        month=5,
        individualCount=["4", "2", "", "7", "", "3"],
        occurrenceStatus=["present", "present", "ABSENT", "present", "present", "present"],
    )
    data = read(aj.Counts, text)
    assert (data.names, data.time.tolist()) == (("Aus bus", "Aus cus"), [0, 10, 365] * 2)
    np.testing.assert_array_equal(data.count, [4, 2, 0, 7, NAN, 3])
    with pytest.raises(ValueError, match=r"row 4: .* above 0, and the status is absent"):
        read(aj.Counts, text.replace(",,ABSENT", ",1,ABSENT"))


def test_the_global_population_dynamics_database(read):
    counts = [4, 4, 5, 5, 4, 4]
    columns = {
        "DataID": range(6),
        "MainID": [7] * 3 + [9] * 3,
        "Population": np.log10(counts),
        "PopulationUntransformed": counts,
        "SampleYear": [1950, 1951, 1952] * 2,
        "TimePeriodID": 408,
        "Generation": "",
        "SeriesStep": [0, 1, 2] * 2,
        "DecimalYearBegin": [1950, 1951, 1952] * 2,
        "DecimalYearEnd": [1950.999, 1951.999, 1952.999] * 2,
    }
    want = list(zip("777999", columns["SampleYear"], counts, strict=True))
    assert rows(read(aj.Counts, table(**columns))) == want
    halves = [1950, 1950.5, 1951] * 2
    columns |= {"SampleYear": [1950, 1950, 1951] * 2, "DecimalYearBegin": halves}
    assert read(aj.Counts, table(**columns)).time.tolist() == halves


def test_a_table_on_its_side(read):
    for text in (
        "Year,2000,2001\nCount,40,35\n",
        "Year,2000,2001\nredstart,40,35\nHours,3,9\n",
        "Season,2000/01,2001/02\nn,9,8\nEstimate,40,35\nSE,4,3\n",
        ",2000,2001\nPairs,40,35\nSE,4,3\n",
        "Year,2000,2001\nMales,20,20\nFemales,20,15\nTotal,40,35\n",
    ):
        data = read(aj.Counts, text)
        assert (data.time.tolist(), data.count.tolist()) == ([2000, 2001], [40, 35])
    text = "Year,2000,2001\nMales,4,3\nFemales,5,6\n"
    assert read(aj.Counts, text).names == ("Males", "Females")
    assert read(aj.Counts, text, count="Females").count.tolist() == [5, 6]
    assert read(aj.Counts, text, sum_counts=True).count.tolist() == [9, 9]
    assert read(aj.Counts, "Site,2000,2001\nN,40,35\nSE,4,3\n").names == ("N", "SE")
    with pytest.raises(ValueError, match="no column for count"):
        read(aj.Counts, "Month,2000,2001\nJan,4,3\nFeb,5,6\n")


def test_columns_to_add_up(read):
    text = table(Year=YEARS, Males=[4, 3, None, 1], Females=[5, 6, 2, 0])
    with pytest.raises(ValueError, match="count='Males,Females' and sum_counts=True"):
        read(aj.Counts, text)
    for options in ({}, {"count": "Males,Females"}):
        data = read(aj.Counts, text, sum_counts=True, **options)
        np.testing.assert_array_equal(data.count, [9, 9, NAN, 1])
    with pytest.raises(ValueError, match=r"row 3: count = -1 .* missing=-1"):
        read(aj.Counts, text.replace("3.0", "-1"), sum_counts=True)


@pytest.mark.parametrize("mark", [-1, -9999])
def test_marks_of_missing_counts(read, mark):
    text = table(Time=[-1, 0, 1], Count=[4, mark, 6])
    with pytest.raises(ValueError, match=f"row 3: .* give missing={mark}"):
        read(aj.Counts, text)
    for missing in (mark, str(mark), [mark, "x"]):
        data = read(aj.Counts, text, missing=missing)
        np.testing.assert_array_equal([data.time, data.count], [[-1, 0, 1], [4, NAN, 6]])
    assert read(aj.Counts, f"Site,1990,1991\na,{mark},3\n", missing=mark).time.tolist() == [1991]


def test_marks_that_would_pass_for_values(read):
    with pytest.raises(ValueError, match=r"row 3: -9999 .* missing=-9999"):
        read(aj.Counts, table(Year=[1, 2], Count=[1.5, -9999]), log_base=10)
    text = table(Year=[1990, -9999, 1992], Count=[4, 5, 6])
    with pytest.raises(ValueError, match="row 3: the time -9999 is no year"):
        read(aj.Counts, text)
    assert read(aj.Counts, text, missing=-9999, drop_missing=True).count.tolist() == [4, 6]
    assert "missing=9999" in str(read(aj.Counts, table(Year=[1, 2], Count=[7, 9999])).origin)


def test_a_covariate_does_not_stand_in_for_counts_that_have_text(read):
    for columns in ({"Pairs": ["9+", "8-12", "7+", 4], "Rain": SMALL}, {"Latitude": 52}):
        with pytest.raises(ValueError, match="no column for count"):
            read(aj.Counts, table(Year=YEARS, **columns))


def test_published_files_need_no_names():
    assert aj.Counts.read(public_data("redstart.csv")).count[:3].tolist() == [18, 10, 9]
    wolves = aj.Counts.read(public_data("mexican_wolf.csv"))
    assert wolves.count[:3].tolist() == [4, 15, 22]
    assert "'Released', 'Translocations', 'Removals'" in str(wolves.origin)


def test_workbooks_on_several_threads_leave_the_warnings_alone(tmp_path):
    pd.DataFrame({"Year": range(200), "Count": 5}).to_excel(path := tmp_path / "a.xlsx")
    aj.Counts.read(path)  # imports may add filters of their own
    before = list(warnings.filters)
    threads = [threading.Thread(target=aj.Counts.read, args=[path]) for _ in range(8)]
    for thread in threads:
        thread.start()
    while any(thread.is_alive() for thread in threads):
        with pytest.raises(UserWarning):  # the tests turn warnings into errors
            warnings.warn("of another thread", stacklevel=1)
    assert warnings.filters == before


@pytest.mark.parametrize(
    ("headings", "third"),
    [
        ("Year surveyed,Count,Hours", [3, 5, 6, 8]),
        ("Jahr,Count,Time (min)", [60, 45, 30, 20]),
        ("Hunting season,Count,Days", [3, 5, 6, 8]),
        ("Year,Total,Count (sites)", [3, 5, 4, 8]),
        ("Year,Pairs,Total (hours)", [3, 5, 4, 8]),
    ],
)
def test_an_effort_under_a_usual_heading_brings_a_question(read, headings, third):
    with pytest.raises(ValueError, match=headings.split(",")[2].split()[0]):
        read(aj.Counts, with_headings(headings, [2000, 2002, 2005, 2006], [40, 35, 38, 31], third))


@pytest.mark.parametrize("times", [[1011, 1112, 1213], [180000, 190000, 200000]])
def test_plain_numbers_that_look_like_seasons_or_weeks(read, times):
    assert read(aj.Counts, column("Time", times)).time.tolist() == times


def test_a_unit_after_n_makes_no_sample_size_of_it(read):
    text = with_headings("Year,Rain,N (ind)", [2000, 2001, 2002], [610, 480, 550], [40, 35, 38])
    assert read(aj.Counts, text).count.tolist() == [40, 35, 38]
