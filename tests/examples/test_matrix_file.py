import numpy as np
import pytest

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
        "name;a;b;c\nx;1,5;;3\ny;4;5,25;\nz;7;8;0,5",
        'sep=,\n,a,b,c\nx,"1,5",,3\ny,4,"5,25",\nz,7,8,"0,5"',
        ",0,1,2\n0,1.5,,3\n1,4,5.25,\n2,7,8,0.5",
        "\tä\tb\tc\nx\t1.5\t\t3\ny\t4\t5.25\t\nz\t7\t8\t0.5".encode("utf-16"),
    ],
)
def test_forms_of_the_same_matrix(tmp_path, content):
    np.testing.assert_array_equal(read(tmp_path, content), EXPECTED)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "empty"),
        ("Sales\n1,5\n3,4\n", "line 1 has 1 cells"),
        ("1,5\n3,4 kg\n", "'4 kg' on line 2"),
        ("1;1.234\n5;6\n", "'1.234' on line 1.*--decimal"),
        ("1;1.234,5\n5;6,5\n", "'1.234,5' on line 1"),
        ("name,2001,2002,2003\nx,5,4,7\ny,1,1,2\n", "first row.*--header"),
        ("id,a,b\n1,5,4\n2,9,1\n3,2,2\n", "first column.*--labels"),
        ("ä,b\n1,5\n".encode("cp1252"), "line 1 is not UTF-8"),
        ("n,a,b\nx,1,5\ny,2,2\nTotal,3,7\n", "line 4.*sum"),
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
