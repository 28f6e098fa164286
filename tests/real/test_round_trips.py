"""Contents and names come back exactly as they went in, whichever way they took."""

import json
import os

import pytest
import trio

from tests.real.harness import TDFS, run

BINARY = bytes(range(256))
CONTENTS = [
    b"",
    BINARY,
    b"-1",
    b"a\r\nb\r\n",
    b"\xef\xbb\xbf \n",
    b"--json",
    b"-",
    b"--- a=b",
    b"'; DROP TABLE files; --",
]
NAMES = [
    *["файл", "文件/一", "ملف", "👩‍👩‍👧", "\U0010ffff", "Case", "case"],
    *["a b", " edges ", 'say "hi"', '"', "it's", "back\\slash", "#1", "$HOME", "~"],
    *["100%", "%", "a_b", "_", "*", "a*", "?", "[a]", "axb"],
]


@pytest.fixture
def api(cluster):
    async def call(function):
        async with cluster.connect() as fs:
            return await function(fs)

    return lambda function: trio.run(call, function)


@pytest.mark.parametrize("data", CONTENTS, ids=lambda data: repr(data[:12]))
def test_contents_pass_between_the_api_and_the_command_line(api, cli, name, tmp_path, data):
    api(lambda fs: fs.create(name, data))
    assert cli("get", name).ok() == data
    (tmp_path / "local").write_bytes(data)
    cli("put", name, "--file", tmp_path / "local").ok()
    text = data.replace(b"\0", b"")  # No argument can hold one.
    cli("append", name, *(["--"] if data == b"--json" else []), os.fsdecode(text)).ok()
    assert api(lambda fs: fs.get(name)) == data + text


@pytest.mark.parametrize("data", [b"", BINARY * 1000 + b"-1\r\n"], ids=["empty", "binary"])
def test_contents_pass_through_pipes(cli, name, data):
    cli("create", name, "old").ok()
    line = '"$0" put $1 && "$0" get $1 | "$0" append $1'
    run("sh", "-c", line, TDFS, name, input=data).ok()
    assert cli("get", name).ok() == data + data


def test_arguments_are_taken_as_bytes_in_the_c_locale(cluster, api, name):
    ascii_only = {"LC_ALL": "C"}
    cluster.tdfs("create", f"{name}/é".encode(), BINARY[1:], env=ascii_only).ok()
    assert api(lambda fs: fs.get(f"{name}/é")) == BINARY[1:]
    assert cluster.tdfs("ls", f"{name}/é".encode(), env=ascii_only).ok() == f"{name}/é\n".encode()


def test_text_passes_through_a_script(api, script, name):
    texts = ["", "-1", "a\r\nb\r\n", " edges ", '"quoted"', "\0\x1b\u2028é👩"]
    script("".join(f"create {name}/{n} {json.dumps(text)}\n" for n, text in enumerate(texts))).ok()
    for number, text in enumerate(texts):
        assert api(lambda fs, number=number: fs.get(f"{name}/{number}")) == text.encode()


def test_names_pass_between_the_api_scripts_and_the_command_line(api, cli, script, name):
    names = sorted(f"{name}/{each}" for each in NAMES)

    async def create(fs):
        for each in names:
            await fs.create(each, "api ")

    async def read(fs):
        return {info.name: await fs.get(info.name) async for info in fs.list(name)}

    api(create)
    script("".join(f'append {json.dumps(each, ensure_ascii=False)} "script "\n' for each in names)).ok()
    for each in names:
        cli("append", each, each).ok()
    assert api(read) == {each: f"api script {each}".encode() for each in names}
    assert cli("ls", name).ok().decode().splitlines() == names
    assert [row["name"] for row in json.loads(cli("ls", name, "--json").ok())] == names


async def test_a_prefix_is_never_a_pattern(fs, name):
    names = sorted(f"{name}/{each}" for each in NAMES)
    for each in names:
        await fs.create(each)
    for prefix in {each[:end] for each in names for end in range(len(name), len(each) + 1)} | {f"{name}/a%"}:
        assert [info.name async for info in fs.list(prefix)] == [each for each in names if each.startswith(prefix)]


def test_a_name_is_normalised(cli, name):
    cli("create", f"/{name}/cafe\u0301", "x").ok()
    assert cli("get", f"{name}/caf\u00e9").ok() == b"x"
    assert cli("ls", f"/{name}/cafe\u0301").ok().decode() == f"{name}/caf\u00e9\n"


@pytest.mark.parametrize("start", ["-1", "-l", "-old"])
def test_a_name_or_a_prefix_may_start_with_a_dash(cli, name, start):
    cli("create", start + name).ok()
    assert cli("ls", start + name).ok().decode() == f"{start}{name}\n"
