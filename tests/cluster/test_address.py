import pytest
from hypothesis import given
from hypothesis import strategies as st

from tdfs.cluster.address import Address, default_addresses, parse_address, parse_addresses
from tdfs.codec import Decoder, Malformed, encode
from tdfs.errors import ConfigError


@pytest.mark.parametrize(
    ("text", "host", "port"),
    [
        ("127.0.0.1:7401", "127.0.0.1", 7401),
        ("db_1.a-b.example.:1", "db_1.a-b.example.", 1),
        ("bücher.example:65535", "bücher.example", 65535),
        ("[::1]:7401", "::1", 7401),
        ("[fe80::1%eth0]:7401", "fe80::1%eth0", 7401),
        ("[fe80::1%br-lan_0]:7401", "fe80::1%br-lan_0", 7401),
    ],
)
def test_an_address_is_shown_as_it_is_typed(text, host, port):
    assert parse_address(f" {text}\n") == Address(host, port)
    assert str(Address(host, port)) == text


@pytest.mark.parametrize("text", ["", "host", "7401", ":7401", "host:", "host:http", "::1:7401", "a b:1", "tcp://a:1"])
def test_another_form_is_refused_with_the_right_one(text):
    with pytest.raises(ConfigError, match="write HOST:PORT"):
        parse_address(text)


@pytest.mark.parametrize("port", [0, 65536])
def test_a_port_out_of_range_is_refused(port):
    with pytest.raises(ConfigError, match="between 1 and 65535"):
        parse_address(f"host:{port}")


@pytest.mark.parametrize("host", ["127.0..1", ".example", "a" * 64, "[::..]", "é_a.example"])
def test_a_host_that_cannot_be_looked_up_is_refused(host):
    """The resolver would raise a UnicodeError, which nobody who connects expects."""
    with pytest.raises(ConfigError, match="not a host name"):
        parse_address(f"{host}:7401")


@pytest.mark.parametrize("fields", [["127.0..1", 7401], ["host", -1], ["host", 2**63]])
def test_a_bad_address_from_a_peer_is_malformed(fields):
    with pytest.raises(Malformed):
        Decoder(Address)(encode(fields))


@given(st.text("a1.-_:[]%é² \n", max_size=8), st.integers(0, 70000))
def test_any_text_is_an_address_that_round_trips_or_gets_a_one_line_refusal(host, port):
    try:
        address = parse_address(f"{host}:{port}")
    except ConfigError as error:
        assert str(error).isprintable()
    else:
        assert parse_address(str(address)) == address


@pytest.mark.parametrize("addresses", ["a:1,b:2", " a:1 , b:2, ", ["a:1", "b:2"]])
def test_addresses_come_as_a_list_or_with_commas(addresses):
    assert parse_addresses(addresses) == [Address("a", 1), Address("b", 2)]


@pytest.mark.parametrize("addresses", ["", " , ", []])
def test_no_address_at_all_is_refused(addresses):
    with pytest.raises(ConfigError, match="no address"):
        parse_addresses(addresses)


def test_the_default_comes_from_the_environment_and_then_is_local(monkeypatch):
    monkeypatch.setenv("TDFS_CONNECT", "a:1")
    assert default_addresses() == [Address("a", 1)]
    monkeypatch.delenv("TDFS_CONNECT")
    assert default_addresses() == [Address("127.0.0.1", 7401)]
