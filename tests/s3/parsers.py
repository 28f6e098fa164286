"""What must hold of each parser of the gateway, whatever its input. The property tests and the fuzzer share these."""

from base64 import b64encode
from contextlib import suppress
from xml.etree import ElementTree

import trio

from tdfs.s3.errors import S3Error
from tdfs.s3.operations.conditions import Conditions
from tdfs.s3.operations.metadata import described_by, headers_for, tagged_by
from tdfs.s3.protocol import documents
from tdfs.s3.protocol.chunked import ChunkDecoder
from tdfs.s3.protocol.form import Form, check_policy
from tdfs.s3.protocol.http import CallerGone, Connection
from tdfs.s3.protocol.payload import Payload
from tdfs.s3.protocol.request import parse_request
from tdfs.s3.protocol.signatures import read_signature
from tdfs.s3.routes import route
from tdfs.s3.storage.names import attrs_for_key, escaped_key, name_of

NOW = 1369353600  # The time of the signatures in the samples.
FORM_TYPE = "multipart/form-data; boundary=x"
POLICY = b'{"expiration":"2030-01-01T00:00:00Z","conditions":[{"bucket":"b"},["content-length-range",0,9]]}'
CREDENTIAL = b"KEY/20130524/us-east-1/s3/aws4_request"


class Replayed(trio.abc.Stream):
    """A caller that sends some bytes in pieces, and then closes."""

    def __init__(self, data, piece=97):
        self._pieces = (data[start : start + piece] for start in range(0, len(data), piece))

    async def receive_some(self, max_bytes=None):
        return next(self._pieces, b"")

    async def send_all(self, data):
        pass

    async def wait_send_all_might_not_block(self):
        pass

    async def aclose(self):
        pass


async def _take_requests(data):
    connection = Connection(Replayed(data))
    while True:
        request = parse_request(await connection.next_request(), [".localhost"])
        with suppress(S3Error):
            read_signature(request, NOW).verify("secret")
            raise AssertionError("a signature was taken that the secret has not made")
        for check in (Conditions.of, Conditions.of_read, tagged_by):
            with suppress(S3Error):
                check(request.headers)
        for name, value in headers_for(described_by(request.headers)).items():
            assert not set(b"\r\n\0").intersection(f"{name}{value}".encode("latin-1"))
        if request.key and "/.s3-keys/" in (name := name_of("b", request.key)):
            assert escaped_key("b", name, attrs_for_key("b", request.key, name)) == request.key
        route(request)
        await Payload(connection.read, request.headers).whole()


def check_requests(data):
    """Requests are taken or refused, and a refusal is valid XML."""
    try:
        trio.run(_take_requests, data)
    except S3Error as error:
        assert ElementTree.fromstring(documents.error_response(error).body).findtext("Code") == error.code.word
    except CallerGone:
        pass


def decoded(data, piece, signer=None):
    decoder = ChunkDecoder(signer)
    parts = [part for start in range(0, len(data), piece) for part in decoder.feed(data[start : start + piece])]
    return b"".join(parts), decoder.finish()


def check_chunks(data):
    """The result does not depend on how the body is cut."""
    results = []
    for piece in (1, 7, len(data) + 1):
        try:
            results.append(decoded(data, piece))
        except S3Error as error:
            results.append(error.code)
    assert results[0] == results[1] == results[2]


def check_xml(data):
    with suppress(S3Error):
        for element in documents.parse(data, "Delete"):
            documents.fields_of(element, ("Key",), ("ETag",))


async def _take_form(data):
    await (form := Form(Replayed(data).receive_some, FORM_TYPE)).read_fields()
    while await form.read():
        pass


def check_form(data):
    with suppress(S3Error):
        trio.run(_take_form, data)


def check_policy_text(data):
    with suppress(S3Error):
        check_policy({"policy": b64encode(data).decode(), "bucket": "b"}, NOW)


SAMPLES = {
    check_requests: [
        b"PUT /b/a//k%C3%A9?partNumber=1&uploadId=u HTTP/1.1\r\nHost: h\r\nx-amz-date: 20130524T000000Z\r\n"
        b"x-amz-content-sha256: UNSIGNED-PAYLOAD\r\nAuthorization: AWS4-HMAC-SHA256 Credential=" + CREDENTIAL + b", "
        b"SignedHeaders=host;x-amz-date, Signature=00\r\nContent-Length: 2\r\nContent-MD5: SfaKXIST7CwL9ImCHCH8Ow==\r\n"
        b"\r\nhiGET / HTTP/1.1\r\n\r\n",
        b"GET /k?X-Amz-Algorithm=AWS4-HMAC-SHA256&X-Amz-Credential=" + CREDENTIAL + b"&X-Amz-Date=20130524T000000Z"
        b"&X-Amz-Expires=60&X-Amz-SignedHeaders=host&X-Amz-Signature=00&x-amz-meta-a=%C3%A9 HTTP/1.1\r\n"
        b"Host: b.localhost:80\r\nIf-Modified-Since: Sat, 29 Oct 1994 19:43:31 GMT\r\n\r\n",
        b"PUT /b/k?AWSAccessKeyId=KEY&Expires=1999999999&Signature=AA%3D&content-type=a%2Fb HTTP/1.1\r\n"
        b"x-amz-tagging: a=b&c\r\nx-amz-content-sha256: STREAMING-UNSIGNED-PAYLOAD-TRAILER\r\nExpect: 100-continue\r\n"
        b"x-amz-trailer: x-amz-checksum-crc32\r\nTransfer-Encoding: chunked\r\n\r\n"
        b"2b\r\n2\r\nhi\r\n0\r\nx-amz-checksum-crc32:2JMqrA==\r\n\r\n\r\n0\r\n\r\n",
    ],
    check_chunks: [b"5;chunk-signature=" + b"0" * 64 + b"\r\nhello\r\n0\r\nx-amz-checksum-crc32:NhCmhg==\n\r\n\r\n"],
    check_xml: [b'<?xml version="1.0"?><Delete xmlns="u"><Object><Key>a&amp;&#13;</Key><ETag/></Object></Delete>'],
    check_form: [
        b'--x\r\nContent-Disposition: form-data; name="key"\r\n\r\nk\r\n'
        b'--x\r\nContent-Disposition: form-data; name="file"; filename="f"\r\n\r\nhello\r\n--x--\r\n'
    ],
    check_policy_text: [POLICY],
}
