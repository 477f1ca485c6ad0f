import csv
import io

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from matrix_file import read_matrix

EXPECTED = [[1.5, np.nan, 3], [4, 5.25, np.nan], [7, 8, 0.5]]


def read(tmp_path, content, **options):
    path = tmp_path / "matrix.csv"
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return read_matrix(path, **options)


@pytest.mark.parametrize(
    "content",
    [
        "1.5,,3\n4,5.25,NaN\n7,8,.5\n",
        "\ufeff1.5,,3\r\n4,5.25,#N/A\r\n7,8,5e-1\r\n\r\n",
        "a,b,c\n1.5, ,3\n4, 5.25,\n7,8,0.5\n,,\n",
        "x,1.5,,3\ny,4,5.25,\nz,7,8,0.5",
        '"x; 1",1.5,,3\n"y; 2",4,5.25,\n"z; 3",7,8,0.5',
        "Sales, 2024\n1.5,,3\n4,5.25,\n7,8,0.5",
        "Sales 2024,,,,\nn,a,m,b,c\nx,1.5,u,,3\ny,4,v,5.25,\nz,7,w,8,0.5",
        "name;a;b;c\nx;1,5;;3\ny;4;5,25;\nz;7;8;0,5",
        'sep=,\n,a,b,c\nx,"1,5",,3\ny,4,"5,25",\nz,7,8,"0,5"',
        "1.5e+00 nan 3.0e+00\n4.0e+00 5.25e+00 nan\n7.0e+00 8.0e+00 5.0e-01\n",
        "# a b c\n  1.500   nan 3.000\n  4.000 5.250   nan \n  7.000 8.000 0.500\n",
        ",0,1,2\n0,1.5,,3\n1,4,5.25,\n2,7,8,0.5",
        "\tä\tb\tc\nx\t1.5\t\t3\ny\t4\t5.25\t\nz\t7\t8\t0.5".encode("utf-16"),
    ],
)
def test_forms_of_the_same_matrix(tmp_path, content):
    np.testing.assert_array_equal(read(tmp_path, content), EXPECTED)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "empty"),
        ("1,5\n3,4\n7\n", "line 3 has 1 cells.*--skip"),
        ("x,1\ny,1,5\nz,3,4\n", "line 1 has 2 cells"),
        ("w,2,2\nx,1,5\ny,3,4\nz;1;2\n", "line 4"),
        ("1\n5\n", "no numbers between"),
        ("n,a,b\nx,1,5\ny,3,4\nz", "line 4 has 1 cells"),
        ("n,a,b\nx,1,5\ny,3,4\nz,1O,2O", "'1O' on line 4"),
        ('n,a,b\nx,1,5\n"y,3,4\nz,1,2\n', "quote from line 3"),
        ('n,a,b\n"x,1,5\n"y",3,4\nz,1,2\n', "quote from line 2"),
        ('"a\nb",c\n1,5\n3,l\n7,2\n', "'l' on line 4"),
        ("1,5\nl,4\n", "'l' on line 2"),
        ("a,n,b\n1,x,5\n4,7,2\n3,z,9\n", "'x' on line 2.*--label-columns"),
        ("2001,2002,2003,name\n5,4,7,x\n1,1,2,y\n", "first row.*--header"),
        ("Sales,,,\nname,2001,2002,2003\nx,5,4,7\n", "first row.*--header"),
        (b"PK\x03\x04", "workbook"),
        ("1,5\n3,4 kg\n", "'4 kg' on line 2"),
        ("1;1.234\n5;6\n", "'1.234' on line 1.*--decimal"),
        ('1,"1,500"\n5,6\n', "'1,500' on line 1.*thousands. If so, pass --decimal \\."),
        ("1;12.34,5\n5;6,5\n", "'12.34,5' on line 1"),
        ("1;1,5\n5;6.5\n", "'6.5' on line 2"),
        ("name,2001,2002,2003\nx,5,4,7\ny,1,1,2\n", "first row.*--header"),
        ("id,a,b\n1,5,4\n2,9,1\n3,2,2\n", "first column.*--labels"),
        ("n,a,b\nx,1,5\ny,2,2\nTotal,3,7\n", "line 4.*sum"),
        ("a,date,b\n1,45306,4\n2,45337,1\n", "column 2.*'date'.*--label-columns 2"),
        ("Tag,a\n45306,4\n45337,1\n45366,2\n45397,9\n", "column 1.*dates"),
        ("1,inf\n5,2\n", "infinite"),
    ],
)
def test_what_is_ambiguous_or_broken_is_named(tmp_path, content, message):
    with pytest.raises(ValueError, match=message):
        read(tmp_path, content)


def test_flags_settle_what_is_ambiguous(tmp_path):
    frame = read(
        tmp_path, "id;2001;2002;2003\n7;1,234;2;3\n", header=True, labels=True, decimal=","
    )
    assert frame.to_numpy().tolist() == [[1.234, 2, 3]]


def test_flags_settle_lines_label_columns_and_the_encoding(tmp_path):
    content = "a,n,b\n1,ż,5\n4,7,2\n5,Total,7\n".encode("cp1250")
    frame = read(tmp_path, content, labels=[2], skip=[4], encoding="cp1250")
    assert frame.to_dict("index") == {"ż": {"a": 1, "b": 5}, "7": {"a": 4, "b": 2}}
    for encoding in ("utf-8", "abacus"):
        with pytest.raises(ValueError, match="--encoding"):
            read(tmp_path, content, encoding=encoding)


@pytest.mark.parametrize(
    ("encoding", "names"),
    [
        pytest.param(
            "cp1252", "café crème thé", marks=pytest.mark.xfail(reason="It also fits cp1250.")
        ),
        ("cp1252", "São João Ação"),
        ("cp1252", "Århus Tromsø Größe"),
        ("cp1252", "Preis€ µg t°C"),
        ("cp1250", "Łódź Kraków Gdańsk"),
        ("cp1250", "Plzeň Třebíč Žďár"),
        ("cp1251", "Москва Казань Пермь"),
        ("cp932", "東京 大阪 りんご"),
        ("gbk", "北京 上海 广州"),
    ],
)
def test_code_pages_are_guessed_aloud(tmp_path, capsys, encoding, names):
    content = "".join(f"{name};1,5;7\r\n" for name in names.split()).encode(encoding)
    assert list(read(tmp_path, content).index) == names.split()
    assert "--encoding" in capsys.readouterr().out


@pytest.mark.parametrize(
    ("above", "below", "lines"),
    [
        ("Sales\n", "", [1]),
        ("Sales 2024,,\nYear,2024,\n", "", [1, 2]),
        ("Sales, 2024\nExported: today,,\n,,\n\n", "", [1, 2]),
        ('"Sales\nby region",,\nAuthor,Ann,\n', "", [1, 3]),
        ("", "\nConfidential\n", [5]),
        ("", "Source: survey of 5 May 2024,,\n* not yet final,,\n", [4, 5]),
    ],
)
def test_titles_and_notes_are_skipped_aloud(tmp_path, capsys, above, below, lines):
    frame = read(tmp_path, f"{above}n,a,b\nx,1,5\ny,3,4\n{below}")
    assert frame.to_dict("index") == {"x": {"a": 1, "b": 5}, "y": {"a": 3, "b": 4}}
    said = capsys.readouterr().out.splitlines()
    assert [
        int(line.split()[2].rstrip(":")) for line in said if line.startswith("skipped")
    ] == lines


def test_a_title_above_a_header_of_numbers(tmp_path):
    frame = read(tmp_path, "Sales,,\nn,2000,2005\nx,1,5\n", header=True)
    assert frame.to_dict("index") == {"x": {"2000": 1, "2005": 5}}


def test_a_label_without_numbers_is_a_row(tmp_path, capsys):
    assert list(read(tmp_path, "n,a,b\nw,,\nx,1,5\nNew York,,\n").index) == ["w", "x", "New York"]
    assert "kept line 4" in capsys.readouterr().out


@pytest.mark.parametrize("length", [0, 5, 60, -8])
def test_a_cut_off_array_is_refused(tmp_path, length):
    np.save(path := tmp_path / "matrix.npy", EXPECTED)
    path.write_bytes(path.read_bytes()[:length])
    with pytest.raises(ValueError, match="empty, cut off"):
        read_matrix(path)


NAMES = st.text('abü ,;|"\n', max_size=4).map("x{}y".format)
VALUES = st.integers(0, 999).map(lambda n: n / 4)


@pytest.mark.slow
@settings(max_examples=60)
@given(
    data=st.data(),
    shape=st.tuples(st.integers(2, 4), st.integers(2, 4)),
    separator=st.sampled_from(",;\t|"),
    decimal=st.sampled_from(".,"),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "cp1252"]),
    newline=st.sampled_from(["\n", "\r\n"]),
    titles=st.lists(st.sampled_from(["Sales", "Sales, 2024", ""]), max_size=3),
    padded=st.booleans(),
)
def test_round_trip(
    tmp_path_factory, data, shape, separator, decimal, encoding, newline, titles, padded
):
    def draw(strategy, size):
        return data.draw(st.lists(strategy, min_size=size, max_size=size))

    height, width = shape
    matrix = [draw(VALUES, width)] + [draw(VALUES | st.none(), width) for _ in range(height - 1)]
    columns, labels = draw(NAMES, width), draw(NAMES, height)
    rows = [["" if v is None else str(v).replace(".", decimal) for v in row] for row in matrix]
    place = data.draw(st.integers(0, width))
    table = [
        [*row[:place], label, *row[place:]]
        for row, label in zip([columns, *rows], ["name", *labels], strict=True)
    ]
    writer = csv.writer(text := io.StringIO(), delimiter=separator, lineterminator=newline)
    writer.writerows([[title] + [""] * width * padded for title in titles] + table)
    told = encoding if encoding == "cp1252" else None  # No language has these names.
    frame = read(tmp_path_factory.mktemp("trip"), text.getvalue().encode(encoding), encoding=told)
    np.testing.assert_array_equal(frame, np.array(matrix, float))
    assert (list(frame.index), list(frame.columns)) == (labels, columns)


@pytest.mark.parametrize(
    "form",
    [
        "0{}/15/2024",
        "15.0{}.2024",
        "{}/1/24 10:30",
        "2024-0{}",
        "2024/0{}/15",
        "1{}-Jan-24",
        "2024Q{}",
        "1{}:30",
    ],
)
def test_dates_are_labels(tmp_path, form):
    days = [form.format(number) for number in (1, 2)]
    frame = read(tmp_path, f"day,a,b\n{days[0]},1,5\n{days[1]},7,2\n")
    assert frame.to_dict("index") == {days[0]: {"a": 1, "b": 5}, days[1]: {"a": 7, "b": 2}}


@pytest.mark.parametrize(
    ("content", "decimal"),
    [
        ('"1,500","2,000,000"\n7,"1,234.5"\n', None),
        ("1.500;2.000.000\n7;1.234,5\n", None),
        ("1 500;2\u00a0000\u00a0000\n7;1 234,5\n", None),
        ("1'500;2'000'000\n7;1'234.5\n", None),
        ('"1,500",2000000\n7,1234.5\n', "."),
    ],
)
def test_thousands_are_read_aloud(tmp_path, capsys, content, decimal):
    assert read(tmp_path, content, decimal=decimal).values.tolist() == [[1500, 2e6], [7, 1234.5]]
    assert "as thousands" in capsys.readouterr().out
