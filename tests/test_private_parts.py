"""Each private part of a library that cfpipe uses, and the bound on that library's version.

To allow a later version, install it, raise its bound in pyproject.toml, and run `.ci/run`.
"""

import ast
import importlib
import re
import sys
import tomllib

import pytest
from helpers import REPOSITORY
from packaging.requirements import Requirement
from packaging.version import Version

#: For each library, the parts that are used, and a test that fails if they change.
USES = {
    "dask": ("CPU_COUNT", "driver/test_flags.py", "test_jobs_are_cores"),
    "dask-jobqueue": ("_command_template", "cluster/test_cluster.py", "test_job_scripts_carry"),
    "distributed": ("http_server", "cluster/test_cluster.py", "test_nobody_gets_in"),
    "numba": ("kernel._cache", "core/test_compiling.py", "test_workers_that_fill_the_cache"),
    "sionna-rt": ("_candidate_generator", "network/test_scenes.py", "test_in_a_metal_room"),
    "snakemake": ("parse_config", "test_private_parts.py", "test_snakemakes_parser"),
}


@pytest.mark.parametrize("library", USES)
def test_a_library_whose_private_parts_are_used_is_bounded_at_a_minor_version(library):
    project = tomllib.loads((REPOSITORY / "pyproject.toml").read_text())["project"]
    texts = [*project["dependencies"], *project["optional-dependencies"]["rt"]]
    (requirement,) = (x for x in map(Requirement, texts) if x.name == library)
    bounds = [Version(x.version) for x in requirement.specifier if x.operator == "<"]
    assert bounds and bounds[0].minor > 0

    part, file, test = USES[library]
    assert any(part in x.read_text() for x in REPOSITORY.glob("cfpipe/**/*.py")), "drop the bound"
    assert test in (REPOSITORY / "tests" / file).read_text()


#: The modules that these libraries' manuals describe. Those in `USES` are bounded instead.
DOCUMENTED = """
bs4 cvxpy filelock geopandas h5py jinja2 numcodecs numpy numpy.typing pandas psutil pydantic
threadpoolctl toolz tqdm xarray yaml zarr zict scipy scipy.io scipy.special scipy.stats
matplotlib matplotlib.backends.backend_agg matplotlib.figure matplotlib.mathtext matplotlib.pyplot
matplotlib.style
"""
#: Each of these comes with a bounded library, which fixes its version.
BROUGHT_ALONG = {"sionna", "drjit", "mitsuba", "llvmlite"}


def test_every_import_is_of_a_documented_module_or_of_a_bounded_library():
    imported = set()
    for file in REPOSITORY.glob("cfpipe/**/*.py"):
        for node in ast.walk(ast.parse(file.read_text())):
            if isinstance(node, ast.Import):
                imported |= {alias.name for alias in node.names}
            elif isinstance(node, ast.ImportFrom):
                imported.add(node.module)
                assert node.module != "multiprocessing"  # whose submodules have no manual
    free = {"cfpipe", *USES, *BROUGHT_ALONG, *sys.stdlib_module_names}
    assert {x for x in imported if x.partition(".")[0] not in free} == set(DOCUMENTED.split())


def test_no_other_private_attribute_is_used():
    own = r"self|cls|other|part|view"
    public = {"_replace", "_make", "_exit"}  # of named tuples, and of `os`
    found = set()
    for file in REPOSITORY.glob("cfpipe/**/*.py"):
        found |= set(re.findall(rf"\b(?!(?:{own})\.)\w+\.(_[a-z]\w*)", file.read_text()))
    assert found - public == {"_cache", "_candidate_generator", "_command_template"}


def test_snakemakes_parser_takes_dotted_keys_once_it_is_widened(monkeypatch):
    cli = importlib.import_module("snakemake.cli")
    monkeypatch.setattr(cli, "parse_config", cli.parse_config)  # to put it back afterwards
    with pytest.raises(ValueError, match="Invalid config definition"):
        cli.parse_config(["network.aps=4"])
    importlib.import_module("cfpipe.driver.early")._allow_dotted_keys()
    assert cli.parse_config(["network.aps=4", "setups=2"]) == {"setups": 2}
