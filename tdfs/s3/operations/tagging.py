"""An object's tags, and the one ACL that it can have. A change of tags keeps the ETag and the time."""

from xml.etree.ElementTree import Element

from tdfs.client.reading.version import VersionReader
from tdfs.contents.edits import Kind
from tdfs.entries import Write
from tdfs.s3.errors import not_implemented
from tdfs.s3.operations.call import Call
from tdfs.s3.operations.metadata import split_tags, tag_attrs, tags_in
from tdfs.s3.protocol.documents import children_named, fields_of, malformed, xml_response
from tdfs.s3.protocol.http import Response
from tdfs.s3.storage.objects import Object, Place


async def get_object_tagging(call: Call) -> Response:
    _, found = await call.store.open(call.place(write=False))
    tags = [{"Key": key, "Value": value} for key, value in tags_in(found.attrs)]
    return xml_response("Tagging", {"TagSet": {"Tag": tags}})


async def put_object_tagging(call: Call) -> Response:
    place = call.place(write=True)
    await _set_tags(call, place, parse_tagging(await call.required_document("Tagging")))
    return Response()


async def delete_object_tagging(call: Call) -> Response:
    await _set_tags(call, call.place(write=True), {})
    return Response(204)


async def put_object_acl(call: Call) -> Response:
    """Every object is private, so a request for just that has nothing to change. The route refuses any other ACL."""
    place = call.place(write=True)
    if "x-amz-acl" not in call.headers or await call.connection.read():
        raise not_implemented("ACLs")
    await call.store.open(place)
    return Response()


def parse_tagging(tagging: Element) -> dict[str, str]:
    if len(sets := children_named(tagging, "TagSet")) != 1:
        raise malformed("it needs one TagSet")
    tags = (fields_of(tag, ("Key", "Value")) for tag in children_named(sets[0], "Tag"))
    return tag_attrs((tag["Key"], tag["Value"]) for tag in tags)


async def _set_tags(call: Call, place: Place, tags: dict[str, str]) -> None:
    def decide(reader: VersionReader) -> Write:
        if not (found := Object.found_by(reader)):
            raise place.missing()
        attrs = place.attrs(reader.stat.version + 1, found.carried_over(), split_tags(found.attrs)[1] | tags)
        return Write(Kind.APPEND, attrs=attrs)

    await call.store.change(place.name, decide, await call.store.look_before_writing(place))
