import dataclasses
import inspect
import itertools

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.interpolate import RegularGridInterpolator

from gpe_dolfinx.errors import InputError
from gpe_dolfinx.model import paths
from gpe_dolfinx.model.tabulated import TabulatedPotential

LINE = [(0, 2)]
SQUARE = [(0, 1), (0, 1)]


@pytest.fixture(scope="module")
def load(tmp_path_factory):
    folder = tmp_path_factory.mktemp("tables")

    def load(content, *arguments, **options):
        path = folder / ("table.npy" if isinstance(content, np.ndarray) else "table.csv")
        if isinstance(content, np.ndarray):
            np.save(path, content)
        else:
            path.write_bytes(content.encode() if isinstance(content, str) else content)
        return TabulatedPotential(path, *arguments, **options)

    return load


def as_text(rows, delimiter=","):
    return "\n".join(delimiter.join(repr(float(value)) for value in row) for row in rows)


@pytest.mark.parametrize("order", ["C", "F"])
@pytest.mark.parametrize("dim", [1, 2, 3])
def test_array_indices_run_along_x_y_z(load, dim, order):
    bounds, slopes = np.array([(-1, 1), (2, 5), (0, 7)][:dim]), [1, 10, 100][:dim]
    axes = [np.linspace(*pair, count) for pair, count in zip(bounds, [3, 4, 5], strict=False)]
    values = np.tensordot(slopes, np.meshgrid(*axes, indexing="ij"), 1)
    x = np.random.default_rng(0).uniform(*bounds.T, (50, dim)).T
    assert load(np.asarray(values, order=order), bounds)(x) == pytest.approx(slopes @ x)


def test_each_line_of_a_matrix_is_one_x(load):
    table = load("0 1 2\n3 4 5", [(0, 1), (0, 2)])
    assert table([[0, 1, 0.5], [2, 0, 0.5]]) == pytest.approx([2, 3, 2])


@pytest.mark.parametrize("interpolation", ["linear", "nearest"])
@pytest.mark.parametrize("dim", [1, 2, 3])
def test_shuffled_uneven_columns_agree_with_scipy(load, dim, interpolation):
    random = np.random.default_rng(1)
    axes = [np.sort([0, 1, *random.random(3)]), np.linspace(0, 1, 4), [0, 0.1, 1]][:dim]
    values = random.normal(size=[len(axis) for axis in axes])
    rows = np.column_stack([list(itertools.product(*axes)), values.ravel()])
    x = np.column_stack([random.random((dim, 200)), np.zeros(dim), np.ones(dim)])
    table = load(as_text(random.permutation(rows)), interpolation=interpolation)
    assert table(x) == pytest.approx(RegularGridInterpolator(axes, values, interpolation)(x.T))


def test_nearest_fills_equal_cells_around_their_centres(load):
    table = load(np.array([7, 8, 9]), [(0.5, 2.5)], "nearest")
    assert table([[0, 0.99, 1.01, 1.99, 2.01, 3]]).tolist() == [7, 7, 8, 8, 9, 9]
    with pytest.raises(InputError, match=r"covers \[0, 3\]"):
        table([[3.01]])


def test_is_an_immutable_function_of_x_alone(load):
    table = load("0 1\n1 3")
    assert list(inspect.signature(table).parameters) == ["x"]
    assert table(np.empty((1, 0))).shape == (0,)
    with pytest.raises(dataclasses.FrozenInstanceError):
        table.interpolation = "nearest"


def test_points_outside_are_refused_but_for_round_off(load):
    table = load(np.eye(2), [(0, 1), (2, 3)])
    assert table([[-1e-14, 1 + 1e-14], [2, 3 + 1e-14]]) == pytest.approx([1, 1])
    with pytest.raises(InputError, match=r"\[0, 1\] × \[2, 3\].*\(0.5, 3.001\)"):
        table([[0, 0.5], [2, 3.001]])
    with pytest.raises(InputError, match=r"\(nan, 2\)"):
        table([[np.nan], [2]])
    with pytest.raises(InputError, match=r"is 2D.*\(3, 4\)"):
        table(np.zeros((3, 4)))


@pytest.mark.parametrize(
    ("content", "options"),
    [
        ("Run 3\nx (µm);V (Hz)\n0;-1,5\n;\n1;2\n2;1.234,5\n".encode("cp1252"), {}),
        ("0\t-1,5\r\n1\t2\r\n2\t1234,5\r\n".encode("utf-16-be"), {}),
        ("sep=;\n0;−1,5;\n1;2;\n2;1 234,5;", {}),
        ('"0","-1.5"\r"1","2"\r"2","1,234.5"', {}),
        ('0,"-1,5"\n1,2\n2,"1234,5"', {}),
        ("1D potential\n  0\t\t-1.5D0 # left\n% middle\n  1   2.\n  2\t1.2345d+3", {}),
        ("V,x\n-1.5,0\n2,1\n1234.5,2", {}),
        (",x,V\n0,0,-1.5\n1,1,2\n2,2,1234.5", {}),
        (",,\n,x,V\n,0,-1.5\n,1,2\n,2,1234.5", {}),
        ("| x | V |\n|---|---|\n| 0 | -1.5 |\n| 1 | 2 |\n| 2 | 1234.5 |", {}),
        ("V\n-1,5\n2\n1234,5", {"bounds": LINE}),
        ("-1,5\n2,0\n1234,5", {"bounds": LINE, "decimal": ","}),
        ("-1.5, 2, 1234.5", {"bounds": (0, 2)}),
    ],
)
def test_reads_text_as_people_save_it(load, content, options):
    assert load(content, **options)([[0, 1, 2]]) == pytest.approx([-1.5, 2, 1234.5])


@pytest.mark.parametrize("header", ["y,x,V", "# Y [um] X [um] E", "y_um,x_um,U\num,um,Hz"])
def test_the_header_orders_the_columns(load, header):
    table = load(f"{header}\n0,0,1\n0,1,2\n5,0,3\n5,1.0000000000000002,4")
    assert table([[1, 0], [0, 5]]) == pytest.approx([2, 3])


@pytest.mark.parametrize(("decimal", "value"), [(",", 1.25), (".", 1250)])
def test_decimal_settles_an_ambiguous_mark(load, decimal, value):
    assert load("0;1,250\n1;2,500", decimal=decimal)([[0]]) == [value]


@pytest.mark.parametrize(
    ("content", "bounds", "cause"),
    [
        ("", None, "is empty"),
        ("x,V,note\n0,1,ok\n1,2,ok", None, "column of text"),
        ("V\nabout 0.5\n1\n2", LINE, "Line 2"),
        ('V\n""\n1\n2', LINE, "Line 2 has an empty cell"),
        (b"PK\3\4\0\0\0\0\0\0", None, "neither text nor"),
        ("0;1,250\n1;2,500", None, "'1,250' on line 1.*decimal=','"),
        ("0;1.250\n1;2.500", None, "group thousands"),
        ("0;1,5\n1;2.5", None, "mixes '1,5' on line 1 with '2.5' on line 2"),
        ("0,5\n1,5\n2,5", LINE, "decimal=','"),
        ("x,V\n0,1.O\n1,2\n2,3", None, "Line 2"),
        ("0,nan\n1,2\n2,3", None, "Line 1"),
        ("0,\n1,2\n2,3", None, "Line 1 has 1 values"),
        ("nan\n1\n2", LINE, "Line 1"),
        ("NA\n1\n2", LINE, "Line 1"),
        ("1\n#DIV/0!\n2", LINE, "Line 2"),
        ("0,1\n1,inf\n2,3", None, "Line 2 has 'inf'"),
        ("0,1\n1,1e999", None, "must be finite"),
        ("1\t\t2\n\t3\t4", SQUARE, "an empty cell"),
        ("0,1\n1,2\n1,3", None, r"\(1\) is listed 2 times"),
        ("0,0,1\n0,1,2\n1,0,3", None, r"\(1, 1\) is listed 0 times"),
        ("1,2,3\n4,5,6\n7,8,9", None, "do not fill a grid.*bounds"),
        ("0,0,1\n1,0,2", None, "single value of y"),
        ("1\n2\n3", None, "1 columns.*bounds"),
        ("0,0,1\n0,1,2\n1,0,3\n1,1,4", SQUARE, "leave out bounds"),
        ("x,V\n0,1\n1,2", SQUARE, "leave out bounds"),
        ("0,0,0.5,1\n0,7,7,7\n0.5,7,7,7\n1,7,7,7", SQUARE, "values alone"),
        (",0,1\n0,.5,.5\n1,.5,.5", SQUARE, "an empty cell"),
        ("x\\y,0,1\n0,.5,.5\n1,.5,.5", SQUARE, "Line 1"),
        ("0,1\n.5,.5\n.5,.5\n.5,.5", SQUARE, "pandas"),
        (np.ones(3), None, "pass bounds"),
        (np.ones((3, 1)), SQUARE, r"shape \(3, 1\)"),
        (np.array([1j, 2]), LINE, "complex128"),
        (np.array([1, np.nan]), LINE, r"Entry \[1\] is nan"),
        (np.array([1, None]), LINE, "not an array of numbers"),
        (np.ones(3), [(1, 0)], "low"),
    ],
)
def test_refuses_what_it_cannot_be_sure_of(load, content, bounds, cause):
    with pytest.raises(InputError, match=cause):
        load(content, bounds)


def test_a_relative_path_starts_at_the_case_file(tmp_path):
    (tmp_path / "ramp.txt").write_text("0 1\n1 3")
    with paths.relative_to(tmp_path):
        table = TabulatedPotential("ramp.txt")
    assert table([[0.5]]) == [2]


def test_bad_arguments_are_named(tmp_path):
    with pytest.raises(InputError, match=r"absent\.npy.*No such file"):
        TabulatedPotential(tmp_path / "absent.npy")
    with pytest.raises(InputError, match="Did you mean 'nearest'"):
        TabulatedPotential("table.csv", interpolation="neares")


@settings(derandomize=True, max_examples=150, deadline=None, database=None)
@given(
    values=st.lists(st.floats(-1e9, 1e9), min_size=2, max_size=6),
    marks=st.sampled_from([",.", ";.", "\t.", " .", ";,", "\t,", " ,"]),
    preamble=st.sampled_from(["", "x{0}V\n", "Gemessen am 1.2.2024, 5 µK\n\nx{0}V\n", "# x V\n"]),
    newline=st.sampled_from(["\n", "\r\n", "\r", "\n\n"]),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-32", "cp1252"]),
)
def test_every_spelling_gives_the_same_values(load, values, marks, preamble, newline, encoding):
    delimiter, decimal = marks
    body = as_text(enumerate(values), delimiter).replace(".", decimal)
    text = (preamble.format(delimiter) + body).replace("\n", newline)
    table = load(text.encode(encoding), interpolation="nearest")
    assert table([range(len(values))]).tolist() == values
