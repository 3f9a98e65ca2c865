from collections import defaultdict
from graphlib import TopologicalSorter

import grimp
import pytest


def folder_of(module):
    """Such as nestdata.formats or nestgrad.mainnode.run. A module beside the folders stands for itself."""
    names = module.split(".")
    return ".".join(names[: 3 if names[1:2] in (["mainnode"], ["worker"]) else 2])


@pytest.mark.parametrize(("unit", "least"), [(str, 300), (folder_of, 50)])
def test_no_import_runs_in_a_circle(unit, least):
    """Imports inside functions and for type checking count too."""
    graph, imports = grimp.build_graph("nestgrad", "nestdata", "nestcore", cache_dir=None), defaultdict(set)
    for module in graph.modules:
        imports[unit(module)] |= {*map(unit, graph.find_modules_directly_imported_by(module))} - {
            unit(module)
        }
    assert len(list(TopologicalSorter(imports).static_order())) == len(imports) > least
