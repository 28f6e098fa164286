"""The files in data/, as editors save them, and addresses as people write them."""

import codecs
import socket

import pytest

from tdfs.cluster.config import load_config
from tests.real.harness import LOOPBACK, PATIENCE, ROOT, TDFS, run

DATA = ROOT / "data"
FORMS = {
    "byte-order mark": lambda text: text.encode("utf-8-sig"),
    "UTF-16": lambda text: codecs.BOM_UTF16_LE + text.replace("\n", "\r\n").encode("utf-16-le"),
    "big-endian UTF-16": lambda text: codecs.BOM_UTF16_BE + text.encode("utf-16-be"),
    "CRLF": lambda text: text.replace("\n", "\r\n").encode(),
    "CR": lambda text: text.replace("\n", "\r").encode(),
    "trailing blanks": lambda text: text.replace("\n", " \t\r\n").encode(),
    "blank lines": lambda text: ("\n" + text.replace("\n", "\n \n\n")).encode(),
    "no last newline": lambda text: text.rstrip().encode(),
}


@pytest.mark.parametrize("form", FORMS)
def test_a_script_gives_the_same_result_however_it_was_saved(script, name, form):
    text = (DATA / "files.tdfs").read_text(encoding="utf-8").replace("demo/", f"{name}/")
    saved = script(FORMS[form](text)).ok()
    assert "crème brûlée\n" in saved.decode()
    assert saved == script(text).ok()


@pytest.mark.parametrize("form", FORMS)
def test_a_cluster_file_reads_the_same_however_it_was_saved(tmp_path, form):
    (tmp_path / "saved.toml").write_bytes(FORMS[form]((DATA / "cluster.toml").read_text()))
    assert load_config(tmp_path / "saved.toml") == load_config(DATA / "cluster.toml")


def test_a_piped_script_may_be_utf_16(cluster, name):
    assert cluster.script(FORMS["UTF-16"](f"create {name} é \nget {name}\n")).ok() == "é\n".encode()


@pytest.mark.parametrize(("encoding", "cause"), [("utf-16-le", "byte-order mark"), ("cp1252", "line 1 is not valid")])
def test_an_ambiguous_encoding_is_named(cli, script, tmp_path, encoding, cause):
    comment = "# café\n" if encoding == "cp1252" else ""
    (tmp_path / "saved.toml").write_text(comment + (DATA / "cluster.toml").read_text(), encoding=encoding)
    assert cause in cli("--cluster", tmp_path / "saved.toml", "status").failed(2)
    assert cause in script(f"{comment}status\n".encode(encoding)).failed(2)


@pytest.mark.parametrize("host", ["localhost", "[::1]"])
def test_a_cluster_forms_on_host_names_and_ipv6_addresses(new_cluster, host):
    if host == "[::1]":
        try:
            socket.create_server(("::1", 0), family=socket.AF_INET6).close()
        except OSError:
            pytest.skip("there is no IPv6 loopback address")
    cluster = new_cluster(coordinators=2, per_file=1, twopc=0, start=False)
    cluster.file.write_bytes(FORMS["UTF-16"](cluster.file.read_text().replace(LOOPBACK, host)))
    cluster.restart(*cluster.coordinators)
    seed = f"{host}:{cluster.address('c2').port}"
    out = run(TDFS, "--connect", seed, "--timeout", PATIENCE, "shell", input="create f x\nget f\nstatus").ok()
    assert out.startswith(b"x\n") and seed.encode() in out
