"""The Python in the docs runs as it is printed, apart from the address."""

import ast
import asyncio
import inspect
import re
import threading
from contextlib import contextmanager, suppress

import pytest
import trio

import tdfs
from tests.real.harness import PATIENCE, POLL, ROOT

SNIPPETS = {
    f"{page.name} {number}": text
    for page in [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
    if page.name != "s3.md"  # Those need a gateway, so `tests/real/s3/test_programs.py` runs them.
    for number, text in enumerate(re.findall(r"^```python\n(.*?)^```", page.read_text(), re.MULTILINE | re.DOTALL), 1)
}


class Heard(Exception):
    """It ends a listener's loop, which would go on for ever."""


@pytest.fixture(scope="module")
def cluster():
    with tdfs.testing.cluster() as cluster:
        yield cluster


@pytest.fixture
def writer(cluster):
    with tdfs.sync.connect(cluster.addresses, PATIENCE) as fs:
        fs.delete_prefix("/")
        yield fs


@contextmanager
def changing(writer):
    def change():
        while not over.wait(POLL):
            writer.put("conf/app.toml", "workers = 4", create=True)

    over, thread = threading.Event(), threading.Thread(target=change)
    thread.start()
    try:
        yield
    finally:
        over.set()
        thread.join()


def hear(*words):
    raise Heard


async def call(code, names):
    await eval(code, names)


async def call_with_a_client(code, names):
    async with tdfs.connect(timeout=PATIENCE) as names["fs"]:
        await call(code, names)


def run_statement(statement, names):
    """One that awaits is given a loop, and under trio the client `fs` too."""
    text = ast.unparse(statement)
    code = compile(text, "<snippet>", "exec", flags=ast.PyCF_ALLOW_TOP_LEVEL_AWAIT)
    if not code.co_flags & inspect.CO_COROUTINE:
        exec(code, names)
    elif "tdfs.aio" in text:
        asyncio.run(call(code, names))
    else:
        trio.run(call_with_a_client, code, names)


@pytest.mark.parametrize("text", SNIPPETS.values(), ids=SNIPPETS)
def test_a_snippet_runs_on_an_empty_cluster_and_again(text, cluster, writer):
    names = {"asyncio": asyncio, "tdfs": tdfs}
    statements = ast.parse(text.replace("127.0.0.1:7401", cluster.addresses)).body * 2
    if "async for change" in text:
        with changing(writer):
            for statement in statements:
                with suppress(Heard):
                    run_statement(statement, names | {"print": hear})
    else:
        for statement in statements:
            run_statement(statement, names)
    if "test_it" in names:
        names["test_it"](cluster)
    assert list(writer.list())
