"""Edge lists and NetworkX graphs, against NetworkX's own Laplacians."""

import csv
import gzip
import itertools

import networkx as nx
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from mpi4py import MPI
from spectra import assert_right
from writers import captured, dense

import eed_mpi
from eed_mpi.runtime.agreement import on_root

LAPLACIAN = [[3.5, -1.5, -2, 0], [-1.5, 2.5, -1, 0], [-2, -1, 7, -4], [0, 0, -4, 4]]
NUMBERS, NAMES = [0, 5, 7, 1000], ["Ada", "Bo B", "Çy", "Di"]
EDGES = "0 5 1.5\n0 7 2\n5 7 1\n7 1000 4\n"
NAMED = "Ada,Bo B,1.5\nAda,Çy,2\nBo B,Çy,1\nÇy,Di,4\n"


@pytest.fixture
def write(folder):
    def to_file(content):
        data = content.encode() if isinstance(content, str) else content
        on_root(MPI.COMM_WORLD, lambda: (folder / "edges").write_bytes(data))
        return folder / "edges"

    return to_file


FORMS = {
    "snap": ("# Nodes: 4 Edges: 4\n# FromNodeId\tToNodeId\n" + EDGES.replace(" ", "\t"), NUMBERS),
    "gzip": (gzip.compress(EDGES.encode()), NUMBERS),
    "both directions": (EDGES + "5 0 1.5\n1000 7 4\n", NUMBERS),
    "a weight left out, and a loop": (EDGES.replace("5 7 1", "5 7") + "5 5 9\n", NUMBERS),
    "networkx": ("0 5 {'weight': 1.5}\n0 7 {'c': 'x', 'weight': 2}\n5 7 {}\n7 1000 {'weight': 4}\n", NUMBERS),
    "header": ("from;to;weight\n" + EDGES.replace(" ", ";"), NUMBERS),
    "columns in another order": ("Weight,Type,Source,Target\n1.5,u,0,5\n2,u,0,7\n1,u,5,7\n4,u,7,1000\n", NUMBERS),
    "units": ("from,to,weight\n-,-,kg\n" + EDGES.replace(" ", ","), NUMBERS),
    "row numbers": (",a,b,w\n0,0,5,1.5\n1,0,7,2\n2,5,7,1\n3,7,1000,4\n", NUMBERS),
    "names": (NAMED, NAMES),
    "a size line": ("4 4\n" + EDGES, NUMBERS),
    "a size line, and both directions": ("4 4\n" + EDGES + "5 0 1.5\n", NUMBERS),
    "a size line, and names": ("4,4\n" + NAMED, NAMES),
    "spreadsheet": (
        ("My graph,,\n,,\nSource,Target,Weight\n" + NAMED).replace("\n", "\r\n").encode("utf-8-sig"),
        NAMES,
    ),
    "utf-16 with tabs": (NAMED.replace(",", "\t").encode("utf-16"), NAMES),
    "quoted": (NAMED.replace(",", " ").replace("Bo B", '"Bo B"'), NAMES),
}


@pytest.mark.parametrize("form", FORMS)
def test_forms(form, write):
    content, labels = FORMS[form]
    matrix = eed_mpi.read_matrix(write(content), laplacian=True)
    assert dense(matrix).tolist() == LAPLACIAN and matrix.numbering.labels == labels
    assert f"4 nodes, {5 if 'loop' in form else 4} edges and 1 component." in " ".join(matrix.notices)


REFUSED = {
    "conflict": (NAMED + "Di,Çy,5\n", "between 'Çy' and 'Di' has the weight 4 on line 4, and 5 on line 5"),
    "word": (EDGES + "0 1000 heavy\n", "Line 5.*'heavy' is not a number"),
    "decimal comma": (EDGES.replace(" ", ";").replace(".", ","), "decimal comma"),
    "a name on two lines": (NAMED + 'Di,"Ed\nE",1\n', "Line 5.*quote is left open"),
    "a column short": ("source,weight\nAda,1.5\nBo,2\n", "not two nodes"),
    "an error cell": (NAMED + "#N/A,Di,1\n", "Line 5.*formula has failed"),
    "one node": (EDGES + "9\n", "Line 5.*two nodes"),
    "unnamed columns": (EDGES.replace("\n", " 1999\n"), "Name further columns"),
    "code page": (NAMED.encode("cp1252"), "UTF-8"),
    "only comments": ("# nothing\n", "no edge|empty"),
}


@pytest.mark.parametrize("case", REFUSED)
def test_refusals(case, write):
    content, message = REFUSED[case]
    with pytest.raises(eed_mpi.MatrixError, match=message):
        eed_mpi.read_matrix(write(content), laplacian=True)


def test_doubtful_lines_get_a_notice(write):
    notices = " ".join(eed_mpi.read_matrix(write(NAMED + "ADA,Di,\n"), laplacian=True).notices)
    assert "'Ada' and 'ADA' are read as two nodes" in notices and "no weight have 1" in notices


@settings(max_examples=10)
@given(seed=st.integers(0, 999), writer=st.sampled_from([nx.write_edgelist, nx.write_weighted_edgelist]))
def test_what_networkx_writes_and_holds(write, seed, writer):
    graph, random = nx.gnm_random_graph(12, 15, seed), np.random.default_rng(seed)
    graph.add_edge(3, 3)
    nx.set_edge_attributes(graph, {edge: random.uniform(0.1, 9) for edge in graph.edges}, "weight")
    path = write(captured(lambda stream: writer(graph, stream)))
    linked = [node for node in graph if graph.degree[node]]
    for normalized, theirs in ((False, nx.laplacian_matrix), (True, nx.normalized_laplacian_matrix)):
        for source, nodes in ((graph, list(graph)), (path, linked)):
            matrix = eed_mpi.read_matrix(source, laplacian=True, normalized=normalized)
            np.testing.assert_allclose(dense(matrix), theirs(graph, nodes).toarray(), atol=1e-13)


def test_a_networkx_graph_has_a_zero_for_each_component():
    graph = nx.disjoint_union_all([nx.karate_club_graph(), nx.path_graph(5), nx.empty_graph(1)])
    result = eed_mpi.solve(graph, laplacian=True, normalized=True, upper=1e-3)
    assert_right(result, nx.normalized_laplacian_matrix(graph), np.zeros(3))
    assert result.summary["normalized"]


def test_names_are_stored_inert_and_come_back(write, folder):
    names = ["=1+1", "@SUM(A1)", "-x", "'quoted", "plain"]
    path = write("".join(f"{first},{second},1\n" for first, second in itertools.pairwise(names)))
    eed_mpi.solve(path, laplacian=True, count=2, out=folder / "run")
    with (folder / "run/rows.csv").open() as file:
        assert [name for (name,) in csv.reader(file)] == ["node", *("'" + name for name in names[:4]), "plain"]
    assert eed_mpi.load(folder / "run").labels == names
    assert eed_mpi.verify(folder / "run", path).ok


@pytest.mark.parametrize(
    ("content", "labels", "edges", "notice"),
    [
        ("3 2\n1 2\n2 3\n", [1, 2, 3], 2, "numbers of nodes and edges"),
        ("5 2\n0 1\n1 3\n", [0, 1, 2, 3, 4], 2, "numbers of nodes and edges"),
        ("1 2\n2 3\n3 4\n", [1, 2, 3, 4], 3, "Line 1 is read as an edge"),
        ("3 9\n1 2\n2 3\n", [1, 2, 3, 9], 3, "Line 1 is read as an edge"),
        ("% bip unweighted\n% 3 2 2\n1 1\n1 2\n2 2\n", ["left 1", "left 2", "right 1", "right 2"], 3, "bipartite"),
        ("% bip posweighted\n2 2 1\n1 2 5\n", ["left 1", "left 2", "right 2"], 2, "bipartite"),
    ],
)
def test_size_lines_and_two_sided_graphs(content, labels, edges, notice, write):
    matrix = eed_mpi.read_matrix(write(content), laplacian=True)
    assert matrix.labels == labels and np.count_nonzero(np.triu(dense(matrix), 1)) == edges
    assert notice in " ".join(matrix.notices)


def test_a_node_with_thousands_of_digits_is_a_name(write, folder):
    eed_mpi.solve(write(f"1 2\n2 {'7' * 5000}\n"), laplacian=True, count=1, out=folder / "run")
    assert eed_mpi.load(folder / "run").labels == ["1", "2", "7" * 5000]
