"""The links, files, modules and classes that the manual names exist."""

import ast
import builtins
import functools
import pkgutil
import re
from pathlib import Path

import pytest

CHECKOUT = Path(__file__).parents[1]
PAGES = [*CHECKOUT.glob("*.md"), *CHECKOUT.glob("docs/*.md")]
SOURCES = ["engine", "service", "client"]
FOLDERS = [*SOURCES, "benchmarks", "docs", "examples", "tests", "tools"]

# These look like fyke's own names, but belong to other systems or to the data of an example.
FOREIGN = re.compile(
    r"Date|(VariableScale)?Decimal|Structured|Iso\w+|\w*Timestamp"  # Debezium's types.
    r"|\w+Configs|fyke\.(NAME\..*|topic|partition|offset|cause|field|length)"  # Names in Kafka.
    r"|DataFrame|EventSource|Null|Sept|graphs/NAME/"
)

each_page = pytest.mark.parametrize("page", sorted(PAGES), ids=lambda page: page.name)


def prose(page):
    return re.sub(r"^```.*?^```", "", page.read_text(), flags=re.M | re.S)


def quoted(page, pattern):
    """The texts in backquotes that match a pattern."""
    texts = {text for text in re.findall(r"`([^`]+)`", prose(page)) if re.fullmatch(pattern, text)}
    return sorted(text for text in texts if not FOREIGN.fullmatch(text))


def anchors(page):
    headings = re.findall(r"^#+ (.*)", prose(page), re.M)
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


@functools.cache
def paths():
    found = (path for folder in FOLDERS for path in (CHECKOUT / folder).rglob("*"))
    # A folder counts by its files, since one that was renamed may live on for its bytecode.
    files = [path for path in found if path.is_file() and "__pycache__" not in path.parts]
    return {*map(str, files), *(f"{folder}/" for path in files for folder in path.parents)}


@functools.cache
def classes():
    """For the name of each class in the source, the names that its body defines."""
    members = {}
    for file in (file for folder in SOURCES for file in (CHECKOUT / folder).rglob("*.py")):
        for node in ast.walk(ast.parse(file.read_text())):
            if isinstance(node, ast.ClassDef):
                members.setdefault(node.name, set()).update(map(defined_name, ast.walk(node)))
    return members


def defined_name(node):
    if isinstance(getattr(node, "ctx", None), ast.Store):
        return getattr(node, "id", None) or getattr(node, "attr", None)
    return node.name if isinstance(node, ast.FunctionDef | ast.AsyncFunctionDef) else None


@each_page
def test_each_link_leads_to_a_file_and_a_heading(page):
    broken = []
    for link in re.findall(r"\]\((?!https?:)([^)\s]+)\)", re.sub(r"`[^`]+`", "", prose(page))):
        path, _, anchor = link.partition("#")
        target = page.parent / path if path else page
        if not target.exists() or (anchor and anchor not in anchors(target)):
            broken.append(link)
    assert broken == []


@each_page
def test_each_file_and_folder_exists(page):
    """A page may leave out the start of a path, where the text round it gives the folder."""
    named = quoted(page, rf"\w[\w/]*(\.py|/)|({'|'.join(FOLDERS)})/[\w/.-]+")
    endings = {name: (f"/{name}", f"/{name}/") for name in named}
    assert [name for name in named if not any(p.endswith(endings[name]) for p in paths())] == []


def test_each_file_in_a_diagram_exists():
    diagrams = re.findall(
        r"```text\n(.*?)```", (CHECKOUT / "docs/architecture.md").read_text(), re.S
    )
    named = re.findall(r"[\w/]+\.py", "".join(diagrams))
    assert named
    assert [name for name in named if not any(p.endswith(f"/{name}") for p in paths())] == []


@each_page
def test_each_class_and_its_member_exists(page):
    missing = []
    for text in quoted(page, r"([A-Z][a-z]+)+(\.\w+)?(\(.*\))?"):
        name, _, member = text.partition("(")[0].partition(".")
        members = classes().get(name)
        if not hasattr(builtins, name) and (members is None or (member and member not in members)):
            missing.append(text)
    assert missing == []


@each_page
def test_each_dotted_name_can_be_imported(page):
    for text in quoted(page, r"(fyke|fyke_client|fyke_server)(\.[a-zA-Z_]+)+(\(.*\))?"):
        pkgutil.resolve_name(text.partition("(")[0])
    for module in re.findall(r"\b((?:benchmarks|examples|tools)(?:\.\w+)+)", page.read_text()):
        path = CHECKOUT / module.replace(".", "/")
        assert path.with_suffix(".py").exists() or (path / "__init__.py").exists(), module


def test_the_readme_links_to_every_page():
    readme = (CHECKOUT / "README.md").read_text()
    others = [str(page.relative_to(CHECKOUT)) for page in PAGES if page.name != "README.md"]
    assert [page for page in others if f"]({page})" not in readme] == []


def test_the_stored_formats_have_the_versions_that_the_architecture_gives():
    page = (CHECKOUT / "docs/architecture.md").read_text()
    rows = re.findall(r"^\| [^|]+ \| (\d+) \| `(\S+\.py)` \|", page, re.M)
    assert rows
    for version, path in rows:
        (file,) = (file for folder in SOURCES for file in (CHECKOUT / folder).glob(f"*/{path}"))
        if f"version: Literal[{version}]" not in file.read_text():
            name = ".".join(file.relative_to(CHECKOUT).with_suffix("").parts[1:])
            module = pkgutil.resolve_name(name.removesuffix(".__init__"))
            owner = module if hasattr(module, "FORMAT_VERSION") else module.EventBatch
            assert int(version) == owner.FORMAT_VERSION, path
