"""A damaged Gmsh file is read as what it says, or refused in one line. It never ends Python."""

import random
import re
import struct

import numpy as np
import pytest
from firedrake import *
from test_meshes import folder  # noqa: F401

from firedrake_pavf import read_mesh

WORDS = b"0 -1 1 2 3 7 20 1000000000 4294967297 1e300 0.5 nan inf x 1,5 1_0".split() + [b""]


def lose_a_line(data, rng):
    lines = data.splitlines(keepends=True)
    del lines[rng.randrange(len(lines))]
    return b"".join(lines)


def repeat_a_line(data, rng):
    lines = data.splitlines(keepends=True)
    index = rng.randrange(len(lines))
    return b"".join(lines[: index + 1] + lines[index:])


def cut_short(data, rng):
    return data[: rng.randrange(len(data))]


def change_a_word(data, rng):
    words = list(re.finditer(rb"\S+", data))
    word = rng.choice(words)
    return (
        data[: word.start()]
        + rng.choice([*WORDS, *(w[0] for w in rng.sample(words, 9))])
        + data[word.end() :]
    )


def change_a_byte(data, rng):
    index = rng.randrange(len(data))
    return data[:index] + bytes([data[index] ^ 1 << rng.randrange(8)]) + data[index + 1 :]


def survey(mesh):
    """The positions of the nodes, the sizes of the strata, and what is tagged."""
    plex = mesh.topology_dm
    points = {
        tuple(point)
        for point in mesh.coordinates.dat.data_ro.reshape(-1, mesh.geometric_dimension).tolist()
    }
    strata = [plex.getDepthStratum(depth) for depth in range(plex.getDimension() + 1)]
    labels = filter(plex.hasLabel, ["Cell Sets", "Face Sets"])
    tags = {
        (name, tag): plex.getStratumSize(name, tag)
        for name in labels
        for tag in plex.getLabelIdIS(name).indices
    }
    return points, strata, tags


def check_random_edits(source, path, count, seed=0):
    data, rng = source.read_bytes(), random.Random(seed)
    points, strata, tags = survey(read_mesh(source))
    is_binary = re.match(rb"\$MeshFormat\s+\S+ 1", data)
    keep_all_values = [lose_a_line, repeat_a_line, cut_short]
    refused = 0
    for _ in range(count):
        edit = rng.choice(
            [*keep_all_values, change_a_byte, change_a_byte if is_binary else change_a_word]
        )
        path.write_bytes(edited := edit(data, rng))
        try:
            found = survey(read_mesh(path))
        except ValueError as error:
            assert str(error).startswith(str(path)) and "\n" not in str(error)
            refused += 1
            continue
        if b"$Periodic" in data and b"Periodic" not in edited:
            continue  # It was cut between two sections, and is a whole file again.
        assert found[1] == strata, edit
        if edit in keep_all_values:
            assert found == (points, strata, tags), edit
        # Another value may move one node or change a tag, and no reader can know.
    return refused


@pytest.mark.parametrize(
    "name",
    [
        *("overlapping-2.2-0", "overlapping-2.2-1", "overlapping-4.0-0", "partitioned-4.1-0"),
        *("periodic-2.2-0", "periodic-4.1-1", "triangles", "9 nodes", "box", "closed surface"),
    ],
)
def test_random_edits(folder, tmp_path, name):  # noqa: F811
    assert check_random_edits(folder / f"{name}.msh", tmp_path / "edited.msh", 60) > 30


# Eight triangles on a grid of 3 by 3 nodes, which are numbered row after row.
GRID = """$MeshFormat\n4.1 0 8\n$EndMeshFormat
$Entities\n0 1 1 0\n1 0 0 0 2 0 0 1 5 0\n1 0 0 0 2 2 0 1 6 0\n$EndEntities
$Nodes\n1 9 1 9\n2 1 0 9\n1\n2\n3\n4\n5\n6\n7\n8\n9
0 0 0\n1 0 0\n2 0 0\n0 1 0\n1 1 0\n2 1 0\n0 2 0\n1 2 0\n2 2 0\n$EndNodes
$Elements\n2 10 1 10\n1 1 1 2\n9 1 2\n10 2 3\n2 1 2 8
1 1 2 5\n2 1 5 4\n3 2 3 6\n4 2 6 5\n5 4 5 8\n6 4 8 7\n7 5 6 9\n8 5 9 8\n$EndElements
"""
LINKED = "$EndElements\n$Periodic\n1\n1 2 3\n0\n3\n3 1\n6 4\n{}\n$EndPeriodic\n"


def read_text(tmp_path, text):
    (tmp_path / "grid.msh").write_text(text)
    return read_mesh(tmp_path / "grid.msh")


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("\n8\n9\n", "\n8\n10\n", "names node 9, which is not in .Nodes"),
        ("\n8\n9\n", "\n8\n8\n", "node 8 twice"),
        ("8 5 9 8", "8 5 9 1000000000", "names node 1000000000"),
        ("8 5 9 8", "8 5 9 0", "names node 0"),
        ("8 5 9 8", "8 5 9 8.5", "8.5 where a count or a number belongs"),
        ("8 5 9 8", "8 5 9 9", "element 8 names a node twice"),
        ("8 5 9 8", "8 5 9 6", "element 7 has the same nodes"),
        ("8 5 9 8", "8 5 9 1", "element 8 is flat"),
        ("8 5 9 8", "8 5 9 7", "overlaps"),
        ("3 2 3 6", "3 2 3 8", "overlaps"),
        ("10 2 3", "10 2 4", "element 10 is no facet"),
        ("2 10 1 10", "2 11 1 11", "does not hold what it announces"),
        ("2 1 2 8", "2 1 2 7", "more than it announces"),
        ("2 1 2 8", "2 1 2 1000000000000", "does not hold what it announces"),
        ("2 1 2 8", "2 4 2 8", "entity 4 of dimension 2"),
        ("\n1 1 0\n", "\n1 nan 0\n", "node 5 has a coordinate that is not finite"),
        ("\n1 1 0\n", "\n1 1,0 0\n", "the line '1 1,0 0'"),
        ("\n1 1 0\n", "\n2.5 1.2 0\n", "inside out"),
        ("$Entities\n", "", "Entities has no start"),
        ("$EndElements\n", "$EndElements\n$Peri", "truncated"),
        ("$EndElements\n", "$EndElements\n$Nodes\n0 0 0 0\n$EndNodes\n", "two different"),
        ("$EndElements\n", LINKED.format("9 70"), "Periodic names node 70"),
        ("$EndElements\n", LINKED.format("9 7"), "three cells across"),
    ],
)
def test_the_message_says_what_is_wrong(tmp_path, old, new, message):
    assert GRID.count(old) == 1
    with pytest.raises(ValueError, match=message):
        read_text(tmp_path, GRID.replace(old, new))


@pytest.mark.parametrize(
    ("edits", "area"),
    [
        ({}, 4),
        ({"8 5 9 8": "8 5 8 9"}, 4),  # Cells may run either way round.
        ({"\n8\n9\n": "\n8\n9000000000\n", " 9\n8 5 9 ": " 9000000000\n8 5 9000000000 "}, 4),
        ({"\n1 1 0\n": "\n1 1e-9 0\n"}, 4),  # a very thin cell
        ({"2 10 1 10": "2 8 1 8", "2 1 2 8": "2 1 2 6", "5 4 5 8\n6 4 8 7\n": ""}, 3),
        # Two squares that touch at a corner
        (
            {
                "2 10 1 10": "2 5 1 5",
                "1 1 1 2\n9 1 2\n10 2 3\n2 1 2 8": "1 1 1 1\n9 1 2\n2 1 2 4",
                "3 2 3 6\n4 2 6 5\n5 4 5 8\n6 4 8 7\n": "",
            },
            2,
        ),
    ],
)
def test_odd_but_sound_files_are_read(tmp_path, edits, area):
    text = GRID
    for old, new in edits.items():
        assert text.count(old) == 1
        text = text.replace(old, new)
    assert assemble(1 * dx(6, domain=read_text(tmp_path, text))) == pytest.approx(area)


@pytest.mark.parametrize("order", "<>")
@pytest.mark.parametrize(("version", "size"), [(4.0, "Q"), (4.1, "I")])
def test_binary_layouts_that_todays_gmsh_does_not_write(tmp_path, order, version, size):
    """A periodic interval of three cells."""

    def pack(kinds, *values):
        return struct.pack(order + kinds.replace("n", size), *values)

    points, cells = [[x, 0, 0] for x in (0, 1, 2, 4)], [1, 1, 2, 2, 2, 3, 3, 3, 4]
    sections = {
        "MeshFormat": b"%.1f 1 %d\n" % (version, len(pack("n", 0))) + pack("i", 1),
        "Entities": pack("nnnni6dnin", 0, 1, 0, 0, 1, *[0] * 6, 1, 6, 0),
    }
    if version == 4.0:
        nodes = b"".join(pack("i3d", n, *point) for n, point in enumerate(points, 1))
        sections["Nodes"] = pack("nniiin", 1, 4, 1, 1, 0, 4) + nodes
        sections["Elements"] = pack("nniiin9i", 1, 3, 1, 1, 1, 3, *cells)
        sections["Periodic"] = pack("iiiiq16dnii", 1, 0, 2, 1, -1, *[0] * 16, 1, 4, 1)
    else:
        sections["Nodes"] = pack(
            "4niiin4n12d", 1, 4, 1, 4, 1, 1, 0, 4, 1, 2, 3, 4, *np.ravel(points)
        )
        sections["Elements"] = pack("4niiin9n", 1, 3, 1, 3, 1, 1, 1, 3, *cells)
        sections["Periodic"] = pack("niiinnnn", 1, 0, 2, 1, 0, 1, 4, 1)
    data = b"".join(b"$%b\n%b\n$End%b\n" % (k.encode(), v, k.encode()) for k, v in sections.items())
    (tmp_path / "ring.msh").write_bytes(data)
    mesh = read_mesh(tmp_path / "ring.msh")
    assert assemble(1 * dx(6, domain=mesh)) == pytest.approx(4)
    assert mesh.num_vertices() == 3


def triangles(points, cells):
    """A file of format 2.2, with nodes numbered from 0."""
    nodes = [" ".join(map(str, [n, *point, 0][:4])) for n, point in enumerate(points)]
    rows = [
        f"{n} {2 if len(cell) == 3 else 9} 0 {' '.join(map(str, cell))}"
        for n, cell in enumerate(cells)
    ]
    lines = ["$MeshFormat", "2.2 0 8", "$EndMeshFormat", "$Nodes", len(nodes), *nodes, "$EndNodes"]
    return "\n".join(map(str, [*lines, "$Elements", len(rows), *rows, "$EndElements"]))


def test_a_surface_may_branch_but_no_cell_may_stick_out(tmp_path):
    points = [(x, y, max(1 - x, 0)) for y in range(5) for x in range(5)] + [(1, 2, 1), (3, 2, 1)]
    lower_left = [5 * y + x for y in range(4) for x in range(4)]
    plate = [cell for n in lower_left for cell in [(n, n + 1, n + 6), (n, n + 6, n + 5)]]
    fin = [(11, 12, 25), (12, 26, 25), (12, 13, 26)]
    assert assemble(1 * dx(read_text(tmp_path, triangles(points, plate + fin)))) == pytest.approx(
        14 + 4 * 2**0.5
    )
    with pytest.raises(ValueError, match="element 0 sticks out"):
        read_text(tmp_path, triangles(points, [(0, 1, 18), *plate[1:], *fin]))


def test_second_order_nodes_must_fit(tmp_path):
    points = [(0, 0), (2, 0), (2, 2), (0, 2), (1, 0), (2, 1), (1, 1), (1, 2), (0, 1), (1, 0.9)]
    lower, upper = (0, 1, 2, 4, 5, 6), (0, 2, 3, 6, 7, 8)
    for wrong in (0, 2, 3, 9, 7, 8), (0, 2, 3, 6, 7, 7):
        with pytest.raises(ValueError, match="disagree on a second-order node"):
            read_text(tmp_path, triangles(points, [lower, wrong]))
    with pytest.raises(ValueError, match="far from its edge"):
        read_text(tmp_path, triangles([*points[:4], (1, 9), *points[5:]], [lower, upper]))
    # Gmsh bends an edge onto a curved wall even if that turns a thin cell over.
    read_text(tmp_path, triangles([*points[:4], (1, 1.8), *points[5:]], [lower, upper]))


def test_a_curved_mesh_that_lies_mostly_in_a_coordinate_plane(folder, tmp_path):  # noqa: F811
    lines = (folder / "triangles.msh").read_text().splitlines()
    last = lines.index("$EndNodes") - 1
    lines[last] = lines[last].removesuffix("0") + "0.125"
    heights = read_text(tmp_path, "\n".join(lines)).coordinates.dat.data_ro[:, 2]
    assert heights[heights != 0].tolist() == [0.125]


def test_a_periodic_sector(tmp_path):
    points = [(0, 0), (1, 0), (1, 1), (0, 1)]
    link = "\n$Periodic\n1\n1 1 2\n2\n0 0\n3 1\n$EndPeriodic"
    mesh = read_text(tmp_path, triangles(points, [(0, 1, 2), (0, 2, 3)]) + link)
    assert (mesh.num_vertices(), assemble(1 * dx(mesh))) == (3, pytest.approx(1))
