"""The parsers of the gateway, without a cluster."""

from xml.etree import ElementTree

import pytest
from hypothesis import given
from hypothesis import strategies as st

from tdfs import limits
from tdfs.s3.errors import Code, S3Error
from tdfs.s3.protocol import documents
from tdfs.s3.protocol.http import Head
from tdfs.s3.protocol.request import parse_request
from tdfs.s3.protocol.signatures import ChunkSigner, _signing_key
from tests.memory import allocation_in_proportion_to
from tests.s3.parsers import SAMPLES, decoded

# These signatures are the worked examples in the documentation of S3.
SCOPE = "20130524/us-east-1/s3/aws4_request"
SIGNED = (
    "4f232c4386841ef735655705268965c44a0e4690baa4adea153f7db9fa80a0a9",
    "ad80c730a21e5b8d04586a2213dd63b9a0e99e0e2307b0ade35a65485a288648",
    "0055627c9e194cb4542bae2aa5492e3c1575bbb81b612b7d234b86a503ef5497",
    "b6c6ea8a5354eaf15b3cb7646744f4275b71ea724fed81ceb9323e279d449df9",
    "",
)
WITH_TRAILER = (
    "106e2a8a18243abcf37539882f36619c00e2dfc72633413f02d3b74544bfeb8e",
    "b474d8862b1487a5145d686f57f013e54db672cee1c953b3010fb58501ef5aa2",
    "1c1344b170168f8e65b41376b44b20fe354e373826ccbbe2c1d40a8cae51e5c7",
    "2ca2aba2005185cf7159c6277faf83795951dd77a3a99e6e65d5c9f85863f992",
    "x-amz-checksum-crc32c:sOO8/Q==\r\n"
    "x-amz-trailer-signature:d81f82fc3505edab99d459891051a732e8730629a2e4a59689829ca17fe2e435\r\n",
)


def example(seed, first, second, last, trailers):
    key = _signing_key("wJalrXUtnFEMI/K7MDENG/bPxRfiCYEXAMPLEKEY", SCOPE)
    chunks = f"10000;chunk-signature={first}\r\n{'a' * 65536}\r\n400;chunk-signature={second}\r\n{'a' * 1024}\r\n"
    return f"{chunks}0;chunk-signature={last}\r\n{trailers}\r\n".encode(), ChunkSigner(
        key, "20130524T000000Z", SCOPE, seed
    )


def code_of(function, *arguments):
    with pytest.raises(S3Error) as caught:
        function(*arguments)
    return caught.value.code


@pytest.mark.parametrize("piece", [13, 100_000])
def test_signed_chunks_and_trailers_are_taken_as_s3_documents_them(piece):
    body, signer = example(*SIGNED)
    assert decoded(body, piece, signer) == (b"a" * 66560, {})
    body, signer = example(*WITH_TRAILER)
    assert decoded(body, piece, signer) == (b"a" * 66560, {"x-amz-checksum-crc32c": "sOO8/Q=="})


@pytest.mark.parametrize(
    ("old", "new", "code"),
    [
        (b"aaaa\r\n400", b"aaab\r\n400", Code.SIGNATURE_DOES_NOT_MATCH),
        (b"sOO8", b"sOO9", Code.SIGNATURE_DOES_NOT_MATCH),
        (b"x-amz-trailer-signature", b"x-amz-other", Code.SIGNATURE_DOES_NOT_MATCH),
        (f"400;chunk-signature={WITH_TRAILER[2]}\r\n{'a' * 1024}\r\n".encode(), b"", Code.SIGNATURE_DOES_NOT_MATCH),
        (f"0;chunk-signature={WITH_TRAILER[3]}".encode(), b"0", Code.SIGNATURE_DOES_NOT_MATCH),
        (b"400;", b"3ff;", Code.INCOMPLETE_BODY),
        (b"10000;", b"-1;", Code.INCOMPLETE_BODY),
    ],
    ids=["contents", "trailer", "unsigned trailer", "missing chunk", "unsigned end", "long chunk", "bad size"],
)
def test_a_signed_body_that_was_altered_is_refused(old, new, code):
    body, signer = example(*WITH_TRAILER)
    assert old in body
    assert code_of(decoded, body.replace(old, new, 1), 1000, signer) is code


def test_a_chunked_body_that_is_cut_before_its_last_chunk_is_refused():
    body = b"5\r\nhello\r\n1\r\n!\r\n0\r\n"
    assert decoded(body, 3) == (b"hello!", {})
    assert {code_of(decoded, body[:size], 3) for size in range(len(body))} == {Code.INCOMPLETE_BODY}


@pytest.mark.parametrize("check", SAMPLES, ids=lambda check: check.__name__)
@given(data=st.data())
def test_a_sample_with_any_edits_is_taken_or_refused(check, data):
    sample = bytearray(data.draw(st.sampled_from(SAMPLES[check])))
    for _ in range(data.draw(st.integers(0, 4))):
        start = data.draw(st.integers(0, len(sample)))
        sample[start : start + data.draw(st.integers(0, 6))] = data.draw(st.binary(max_size=6))
    check(bytes(sample))


@pytest.mark.parametrize(
    ("host", "target", "found"),
    [
        ("localhost:7480", "/b/a//k%20+", ("b", "a//k +")),
        ("my.b.LOCALHOST:7480", "//k", ("my.b", "/k")),
        ("s3.example.localhost", "/b/k", ("b", "k")),
        ("b.s3.example.localhost", "/", ("b", "")),
        ("[::1]:7480", "http://[::1]:7480/b/../k", ("b", "../k")),
    ],
)
def test_the_bucket_is_in_the_host_or_else_in_the_path(host, target, found):
    request = parse_request(Head("GET", target, {"host": host}), [".s3.example.localhost", ".localhost"])
    assert (request.bucket, request.key) == found


def nested(depth):
    return b"<Delete>" + b"<a>" * (depth - 1) + b"</a>" * (depth - 1) + b"</Delete>"


def wide(elements):
    return b"<Delete>" + b"<a/>" * (elements - 1) + b"</Delete>"


def test_xml_is_taken_up_to_its_limits():
    assert len(list(documents.parse(nested(limits.S3_XML_DEPTH), "Delete").iter())) == limits.S3_XML_DEPTH
    assert len(documents.parse(wide(limits.S3_XML_ELEMENTS), "Delete")) == limits.S3_XML_ELEMENTS - 1


@pytest.mark.parametrize(
    "data",
    [
        nested(limits.S3_XML_DEPTH + 1),
        wide(limits.S3_XML_ELEMENTS + 1),
        b'<!DOCTYPE Delete [<!ENTITY a "b">]><Delete>&a;</Delete>',
        b'<?xml version="1.0" encoding="nothing"?><Delete/>',
        b"<Other/>",
    ],
    ids=["deep", "wide", "entity", "encoding", "root"],
)
def test_other_xml_is_refused(data):
    assert code_of(documents.parse, data, "Delete") is Code.MALFORMED_XML


def test_a_long_namespace_is_not_repeated_for_each_element():
    data = b'<s:Delete xmlns:s="u" xmlns="%b">%b</s:Delete>' % (
        b"u" * 100_000,
        b"".join(b"<a%d/>" % n for n in range(3000)),
    )
    with allocation_in_proportion_to(data):
        assert len(documents.parse(data, "Delete")) == 3000


@given(st.text(st.sampled_from("<>&\"' \r\n\t]é\x00\x1b\uffff")))
def test_any_text_stays_text_in_a_valid_document(text):
    parsed = ElementTree.fromstring(documents.document("Error", {"Message": text}))
    assert parsed.findtext("Message") == text.translate(dict.fromkeys([0, 0x1B, 0xFFFF], "\ufffd"))
