"""The part of Sparkplug B's protobuf payload that streamd reads. Other fields are passed over."""

from typing import Any

from google.protobuf import descriptor_pb2, descriptor_pool, message_factory

_Field = descriptor_pb2.FieldDescriptorProto
_SCALARS = {
    "int_value": _Field.TYPE_UINT32,
    "long_value": _Field.TYPE_UINT64,
    "float_value": _Field.TYPE_FLOAT,
    "double_value": _Field.TYPE_DOUBLE,
    "boolean_value": _Field.TYPE_BOOL,
    "string_value": _Field.TYPE_BYTES,
}
# By number, a field's name and its type or message. Those that end in _value exclude each other.
_MESSAGES: dict[str, dict[int, tuple[str, Any]]] = {
    "Payload": {1: ("timestamp", _Field.TYPE_UINT64), 2: ("metrics", "Metric"), 3: ("seq", _Field.TYPE_UINT64)},
    "Metric": {
        1: ("name", _Field.TYPE_BYTES),
        2: ("alias", _Field.TYPE_UINT64),
        3: ("timestamp", _Field.TYPE_UINT64),
        4: ("datatype", _Field.TYPE_UINT32),
        5: ("is_historical", _Field.TYPE_BOOL),
        7: ("is_null", _Field.TYPE_BOOL),
        9: ("properties", "PropertySet"),
        **dict(enumerate(_SCALARS.items(), 10)),
        16: ("bytes_value", _Field.TYPE_BYTES),
        17: ("dataset_value", _Field.TYPE_BYTES),
        18: ("template_value", "Template"),
        19: ("extension_value", _Field.TYPE_BYTES),
    },
    "Template": {2: ("metrics", "Metric"), 5: ("is_definition", _Field.TYPE_BOOL)},
    "PropertySet": {1: ("keys", _Field.TYPE_BYTES), 2: ("values", "PropertyValue")},
    "PropertyValue": {1: ("type", _Field.TYPE_UINT32), **dict(enumerate(_SCALARS.items(), 3))},
}
_REPEATED = ("metrics", "keys", "values")


def _payload_class() -> Any:
    file = descriptor_pb2.FileDescriptorProto(name="sparkplug.proto", package="sparkplug", syntax="proto2")
    for title, fields in _MESSAGES.items():
        message = file.message_type.add(name=title)
        for number, (name, kind) in fields.items():
            label = _Field.LABEL_REPEATED if name in _REPEATED else _Field.LABEL_OPTIONAL
            field = message.field.add(name=name, number=number, label=label)
            if isinstance(kind, str):
                field.type, field.type_name = _Field.TYPE_MESSAGE, f".sparkplug.{kind}"
            else:
                field.type = kind
            if name.endswith("_value"):
                field.oneof_index = 0
        if any(field.HasField("oneof_index") for field in message.field):
            message.oneof_decl.add(name="value")
    pool = descriptor_pool.DescriptorPool()
    pool.AddSerializedFile(file.SerializeToString())
    return message_factory.GetMessageClass(pool.FindMessageTypeByName("sparkplug.Payload"))


Payload = _payload_class()
