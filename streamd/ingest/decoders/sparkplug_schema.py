"""The part of Sparkplug B's protobuf payload that streamd reads. Other fields are passed over."""

from typing import Any

from google.protobuf import descriptor_pb2, descriptor_pool, message_factory

_Field = descriptor_pb2.FieldDescriptorProto
_METRIC_FIELDS = {
    1: ("name", _Field.TYPE_BYTES),
    2: ("alias", _Field.TYPE_UINT64),
    3: ("timestamp", _Field.TYPE_UINT64),
    4: ("datatype", _Field.TYPE_UINT32),
    5: ("is_historical", _Field.TYPE_BOOL),
    7: ("is_null", _Field.TYPE_BOOL),
    10: ("int_value", _Field.TYPE_UINT32),
    11: ("long_value", _Field.TYPE_UINT64),
    12: ("float_value", _Field.TYPE_FLOAT),
    13: ("double_value", _Field.TYPE_DOUBLE),
    14: ("boolean_value", _Field.TYPE_BOOL),
    15: ("string_value", _Field.TYPE_BYTES),
}


def _payload_class() -> Any:
    file = descriptor_pb2.FileDescriptorProto(name="sparkplug.proto", package="sparkplug", syntax="proto2")
    metric = file.message_type.add(name="Metric")
    metric.oneof_decl.add(name="value")
    for number, (name, kind) in _METRIC_FIELDS.items():
        field = metric.field.add(name=name, number=number, type=kind, label=_Field.LABEL_OPTIONAL)
        if name.endswith("_value"):
            field.oneof_index = 0
    payload = file.message_type.add(name="Payload")
    payload.field.add(name="timestamp", number=1, type=_Field.TYPE_UINT64, label=_Field.LABEL_OPTIONAL)
    payload.field.add(
        name="metrics", number=2, type=_Field.TYPE_MESSAGE, type_name=".sparkplug.Metric", label=_Field.LABEL_REPEATED
    )
    pool = descriptor_pool.DescriptorPool()
    pool.AddSerializedFile(file.SerializeToString())
    return message_factory.GetMessageClass(pool.FindMessageTypeByName("sparkplug.Payload"))


Payload = _payload_class()
