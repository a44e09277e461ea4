//! Messages to and from bytes, and to JSON.

use std::marker::PhantomData;
use std::sync::LazyLock;

use prost::Message;
use prost::bytes::Buf;
use prost::encoding::{WireType, decode_key, decode_varint};
use prost_reflect::{DescriptorPool, DynamicMessage, SerializeOptions};
use tonic::Status;
use tonic::codec::{DecodeBuf, Decoder};
use tonic_prost::ProstEncoder;

use crate::error::{Result, error};

/// An empty part takes two bytes to send, and a hundred times as many once decoded.
const MOST_PARTS: usize = 1 << 20;

/// prost's codec, which first counts a message's parts.
#[derive(Default)]
pub struct Codec<T, U>(PhantomData<(T, U)>);

impl<T: Message + Send + 'static, U: Message + Default + Send + 'static> tonic::codec::Codec for Codec<T, U> {
    type Encode = T;
    type Decode = U;
    type Encoder = ProstEncoder<T>;
    type Decoder = Self;

    fn encoder(&mut self) -> Self::Encoder {
        ProstEncoder::default()
    }

    fn decoder(&mut self) -> Self {
        Self(PhantomData)
    }
}

impl<T, U: Message + Default> Decoder for Codec<T, U> {
    type Item = U;
    type Error = Status;

    fn decode(&mut self, buffer: &mut DecodeBuf) -> Result<Option<U>, Status> {
        if buffer.remaining() > 2 * MOST_PARTS && parts(buffer.chunk(), 2) > MOST_PARTS {
            return Err(Status::out_of_range(format!(
                "the message has more than the limit of {MOST_PARTS} parts"
            )));
        }
        U::decode(buffer).map(Some).map_err(|cause| Status::invalid_argument(cause.to_string()))
    }
}

/// The fields of varying length, down to `depth`, for as long as the bytes read as a message.
fn parts(mut bytes: &[u8], depth: u32) -> usize {
    let mut count = 0;
    while let Ok((_, kind)) = decode_key(&mut bytes) {
        let length = match kind {
            WireType::Varint => decode_varint(&mut bytes).map(|_| 0),
            WireType::LengthDelimited => decode_varint(&mut bytes),
            WireType::SixtyFourBit => Ok(8),
            WireType::ThirtyTwoBit => Ok(4),
            WireType::StartGroup | WireType::EndGroup => Ok(0),
        };
        let Some(part) = length.ok().and_then(|length| bytes.split_off(..length as usize)) else { break };
        if kind == WireType::LengthDelimited {
            count += 1 + if depth > 1 { parts(part, depth - 1) } else { 0 };
        }
    }
    count
}

/// A message of the package, with the field names of its definition, and every field that has a value.
pub fn json(name: &str, message: &impl Message) -> Result<serde_json::Value> {
    static POOL: LazyLock<DescriptorPool> =
        LazyLock::new(|| DescriptorPool::decode(super::DESCRIPTORS).unwrap_or_default());
    let options = SerializeOptions::new()
        .use_proto_field_name(true)
        .stringify_64_bit_integers(false)
        .skip_default_fields(false);
    POOL.get_message_by_name(&format!("varcast.v1.{name}"))
        .and_then(|descriptor| DynamicMessage::decode(descriptor, &message.encode_to_vec()[..]).ok())
        .and_then(|message| message.serialize_with_options(serde_json::value::Serializer, &options).ok())
        .ok_or_else(|| error!(Invalid, "this {name} has no JSON form"))
}
